#!/bin/bash
# Train, predict and retrain on a Dask cluster whose hosts share no folder, with the data on a slow
# S3 server. Each result must equal that of the same command on threads and local files.
#
#   [STEPS="bare parquet"] [RATE_MB=20] [DELAY_MS=50] deploy/validate-cluster.sh
#
# The data has DAYS partitions of FILES files of ROWS rows, and a worker has THREADS threads. A
# command may take COMMAND_SECONDS. validate.sh lists the programs that this script needs.
# shellcheck source-path=SCRIPTDIR
# shellcheck disable=SC2317,SC2329 # The steps are called by name.
source "$(dirname "$0")/trials/common.sh"

all_steps="bare parquet csv predict parts retrain kill-parquet kill-csv"
: "${STEPS:=$all_steps}" "${RATE_MB:=20}" "${DELAY_MS:=50}" "${COMMAND_SECONDS:=600}"
: "${DAYS:=8}" "${FILES:=4}" "${ROWS:=20000}" "${THREADS:=2}"
for step in $STEPS; do
    [[ " $all_steps " == *" $step "* ]] || fail "$step is no step; choose from $all_steps"
done
((DAYS >= 3)) || fail "three nights need DAYS of 3 or more"
command -v weed >/dev/null || fail "SeaweedFS's weed is not on PATH"

subnet=10.77.0 bucket=trial
scheduler=tcp://$subnet.1:8786
slow_s3=http://$subnet.2:9000
direct_s3=http://127.0.0.1:8333 # Only the storage host reaches this, to set up and to inspect.
work=/tmp/lss-work              # Every host has its own folder of this name.
cache=/tmp/lss-cache            # It keeps its compiled code in this one.
private=(/tmp /var/tmp /dev/shm)
tools=(python3 "$deploy/trials/cluster_tools.py")
declare -A holder address worker_pid
workers=()

export KEY=dummy-key SECRET=dummy-secret LC_ALL=C.UTF-8
export NUMBA_CACHE_DIR=$PWD/cache PYTHONPYCACHEPREFIX=$PWD/cache PYTHONDONTWRITEBYTECODE=
on_cluster=(--scheduler="$scheduler" --wait-for-workers=3)
access=(--storage-option={endpoint_url="$slow_s3",key="$KEY",secret="$SECRET"})
# A client that loses its storage options falls back on these, and the server refuses it.
unset "${!AWS_@}" DASK_SCHEDULER_ADDRESS
export AWS_ACCESS_KEY_ID=unknown-key AWS_SECRET_ACCESS_KEY=unknown-secret AWS_ENDPOINT_URL=$slow_s3
export AWS_EC2_METADATA_DISABLED=true AWS_CONFIG_FILE=/dev/null AWS_SHARED_CREDENTIALS_FILE=/dev/null

# Hosts. A sleeping process holds the namespaces of each, so they vanish when the trial ends.

# entry HOST: set `enter` to the words that run a program there, under the same process id.
entry() {
    enter=(nsenter --target="${holder[$1]}" --net --mount
        env --chdir="$work" TMPDIR=/tmp NUMBA_CACHE_DIR="$cache" PYTHONPYCACHEPREFIX="$cache")
}
on() { entry "$1" && "${enter[@]}" "${@:2}"; }

# near HOST COMMAND...: run it in the host's network, but with the trial's own files.
near() { nsenter --target="${holder[$1]}" --net "${@:2}"; }

# launch NAME COMMAND...: like `start`, with a name for the log.
launch() {
    "${@:2}" >"$1.log" 2>&1 &
    started+=($!)
}

# reap PID: wait for a process and return its exit code. Its id may then be reused, so it is dropped.
reap() {
    local code=0 pid others=()
    wait "$1" 2>/dev/null || code=$?
    for pid in "${started[@]}"; do [ "$pid" = "$1" ] || others+=("$pid"); done
    started=("${others[@]}")
    return "$code"
}
destroy() { kill -KILL "$1" && { reap "$1" || true; }; } 2>/dev/null

# SeaweedFS takes many seconds to stop in good order, and its data is not needed.
before_stopping() { [ -z "${weed_pid:-}" ] || destroy "$weed_pid"; }

# A host gets the code that was compiled here, so that the table does not time the compilers.
copy_cache() { cp -ru cache/. "/proc/${holder[$1]}/root$cache"; }

add_host() {
    unshare --net --mount "$deploy/trials/host.sh" "$TRIAL_FOLDER" "${code_folders[@]}" &
    started+=($!)
    holder[$1]=$!
    address[$1]=$subnet.${#holder[@]}
    await "the host $1" grep -qx sleep "/proc/${holder[$1]}/comm"
    ip link add name "$1" type veth peer name eth0 netns "${holder[$1]}"
    ip link set dev "$1" master switch up
    near "$1" ip address add "${address[$1]}/24" dev eth0
    near "$1" ip link set dev eth0 up
    near "$1" ip link set dev lo up
    nsenter --target="${holder[$1]}" --mount mkdir "$work" "$cache"
    copy_cache "$1"
    on "$1" touch "${private[@]/%//mark-of-$1}" "$work/mark-of-$1"
}

add_worker() {
    local name=worker$((${#holder[@]} - 2))
    add_host "$name"
    entry "$name"
    launch "$name" "${enter[@]}" dask worker "$scheduler" --host="${address[$name]}" --no-nanny \
        --nthreads="$THREADS" --memory-limit=2GB --no-dashboard --dashboard-address=127.0.0.1:0
    worker_pid[$name]=$!
    workers+=("$name")
}

worker_addresses() { for name in "${workers[@]}"; do printf '%s ' "${address[$name]}"; done; }

files_of() { on "$1" find "${private[@]}" -xdev -path "$cache" -prune -o -print | sort; }

# Each host has left a mark in each of its folders, and must find its own marks and no others.
check_isolation() {
    local host marks
    for host in scheduler driver "${workers[@]}"; do
        marks=$(on "$host" find "${private[@]}" -name 'mark-of-*' -printf '%f\n' | uniq -c | xargs)
        [ "$marks" = "$((${#private[@]} + 1)) mark-of-$host" ] || fail "$host sees $marks"
        on "$host" test ! -e "$PWD/parquet" || fail "$host sees the local copy of the data"
        on "$host" test ! -w "$deploy" -a ! -w / || fail "$host can write to a shared folder"
    done
}

check_idle() {
    # shellcheck disable=SC2046 # Each address is a word.
    near driver "${tools[@]}" check_idle "$scheduler" $(worker_addresses)
}

# Note the files that new hosts have before any job, so that later ones stand out.
admit_hosts() {
    local host
    check_idle
    check_isolation
    for host in scheduler driver "${workers[@]}"; do
        [ -e "$host.files" ] || files_of "$host" >"$host.files"
    done
}

has_no_leftovers() {
    files_of "$1" | diff "$1.files" - || return 1
    # A file that is deleted but still open takes up the disk all the same.
    [ -z "${worker_pid[$1]:-}" ] ||
        ! find "/proc/${worker_pid[$1]}/fd" -lname '* (deleted)' -printf '%l\n' | grep .
}

check_clean() {
    local host deadline
    check_idle
    deadline=$((SECONDS + 10))
    for host in scheduler driver "${workers[@]}"; do
        until has_no_leftovers "$host" >leftovers; do
            ((SECONDS < deadline)) || fail "$host has leftover files: $(cat leftovers)"
            sleep 0.5
        done
    done
}

# Commands and their figures.

# locally ARGUMENT...: the reference run of lss-dask.
locally() {
    local host
    launch local timeout --kill-after=5 "$COMMAND_SECONDS" lss-dask "$@" --workers=0
    reap $! || fail "lss-dask $* failed on threads, with exit code $?: $(tail -n 3 local.log)"
    for host in driver "${workers[@]}"; do copy_cache "$host"; done
}

# begin COMMAND...: start it on the driver, with the clock and the proxy's counts at zero.
begin() {
    : >traffic
    entry driver
    began=$EPOCHREALTIME
    timeout --kill-after=5 "$COMMAND_SECONDS" "${enter[@]}" "$@" >driver.out 2>driver.log &
    started+=($!)
    command_pid=$!
}

conclude() {
    reap "$command_pid" || fail "$step failed, with exit code $?: $(tail -n 3 driver.log)"
    ended=$EPOCHREALTIME
}

on_driver() {
    begin lss-dask "$@" "${on_cluster[@]}" "${access[@]}"
    conclude
}

take_from_driver() { on driver cat "$1" >"cluster-$1" && on driver rm "$1"; }

# count CONDITION [VALUE]: sum the value, or count, over the proxy's lines that meet the condition.
count() {
    awk "{ event = \$1; client = \$2; method = \$3; path = \$4; bytes = \$5 }
        $1 { sum += ${2:-1} } END { printf \"%.0f\", sum }" traffic
}

bytes_in() { du --summarize --bytes "$1"/*/* --total | awk 'END { print $1 }'; }

# One task, or a driver that read the files itself, would prove nothing about a cluster.
check_spread() {
    local name readers=0 share=$(($(bytes_in "$1") / DAYS / FILES / 2))
    for name in "${workers[@]}"; do
        if (($(count "client == \"${address[$name]}\"" bytes) > share)); then ((++readers)); fi
    done
    ((readers > 1)) || fail "only $readers of the workers read data in $step"
}

print_row() { printf '%-13s %8s %6s %9s %11s %11s  %s\n' "$@"; }

# report NAME READS DIFFERENCE
report() {
    print_row "$1" "$(awk "BEGIN { printf \"%.1f\", $ended - $began }")" "$2" \
        "$(count 'event == "request"')" "$((($(count 1 bytes) + 500000) / 1000000))" "$3" \
        "$(awk '$1 == "request" { print $3 }' traffic | sort | uniq -c | xargs)"
}

report_model() {
    local figures
    figures=$("${tools[@]}" compare_models "$2" "$3") || fail "$1 gave another model"
    report "$1" "${figures% *}" "${figures#* }"
}

report_scores() {
    local difference
    difference=$("${tools[@]}" compare_scores "$1" "$2" $((DAYS * FILES * ROWS))) ||
        fail "$step gave other predictions"
    report "$step" - "$difference"
}

# Steps.

fit=(--target=label --drop=day --loss=logistic)
train_locally() { [ -e "local-$1.lss" ] || locally train "$1" "${fit[@]}" --out="local-$1.lss"; }

step_bare() {
    local paths=(parquet/*/*)
    begin "${tools[@]}" bare_read "$scheduler" "$slow_s3" "${paths[@]/#/$bucket/}"
    conclude
    report bare 1 -
    (($(count 'event == "request"') == ${#paths[@]} && $(count 1 bytes) > $(bytes_in parquet))) ||
        fail "the bare read did not fetch each file once"
}

# train FORMAT [COMMAND to run meanwhile]
train() {
    train_locally "$1"
    begin lss-dask train "s3://$bucket/$1" "${fit[@]}" --out=model.lss "${on_cluster[@]}" "${access[@]}"
    "${@:2}"
    conclude
    take_from_driver model.lss
    report_model "$step" cluster-model.lss "local-$1.lss"
    check_spread "$1"
}
step_parquet() { train parquet; }
step_csv() { train csv; }

# predict LOCAL_OUT CLUSTER_OUT
predict() {
    train_locally parquet
    locally predict local-parquet.lss parquet --out="$1"
    on driver tee model.lss <local-parquet.lss >/dev/null
    on_driver predict model.lss "s3://$bucket/parquet" --out="$2"
    on driver rm model.lss
    check_spread parquet
}

step_predict() {
    predict local-scores.parquet scores.parquet
    take_from_driver scores.parquet
    report_scores cluster-scores.parquet local-scores.parquet
}

step_parts() {
    predict local-scores/ "s3://$bucket/scores/"
    near storage "${tools[@]}" download "$direct_s3" "$bucket/scores" cluster-scores
    report_scores cluster-scores local-scores
}

# job_file PREFIX [LINE for the tables that have a path]
job_file() {
    cat <<TOML
[data]
path = "$1nightly/day=*/*.parquet"
target = "label"
drop = ["day"]
${2:-}
[model]
loss = "logistic"
tol = 1e-6
[registry]
path = "$1registry"
${2:-}
TOML
}

# The first night finds all but two of the days, and each later night finds one more.
step_retrain() {
    local night day=0 arrivals
    job_file "" >job.toml
    job_file "s3://$bucket/" \
        "storage_options = { endpoint_url = '$slow_s3', key = '$KEY', secret = '$SECRET' }" |
        on driver tee job.toml >/dev/null
    mkdir nightly
    for night in 1 2 3; do
        arrivals=()
        while ((day < DAYS - 3 + night)); do
            day=$((day + 1))
            cp -rl "parquet/day=$day" nightly
            arrivals+=("nightly/day=$day")
        done
        near storage "${tools[@]}" upload "$direct_s3" "$bucket" "${arrivals[@]}"
        locally retrain job.toml
        begin lss-dask retrain job.toml --json "${on_cluster[@]}"
        conclude
        "${tools[@]}" check_promoted driver.out "$night"
        near storage "${tools[@]}" download "$direct_s3" "$bucket/registry" "registry-$night"
        report_model "night-$night" "registry-$night" registry
    done
    on driver rm job.toml
}

# The proxy holds back the rest of one download, so the kill cannot come too early or too late.
kill_the_stalled_worker() {
    local name survivors=()
    until grep -q ^stalled traffic; do
        kill -0 "$command_pid" 2>/dev/null || { conclude && fail "no download was stalled"; }
        sleep 0.05
    done
    read -r _ victim _ stalled_file _ < <(grep ^stalled traffic)
    if grep -q ^cut traffic; then fail "the download ended before the kill"; fi
    for name in "${workers[@]}"; do
        if [ "${address[$name]}" = "$victim" ]; then
            destroy "${worker_pid[$name]}"
        else
            survivors+=("$name")
        fi
    done
    workers=("${survivors[@]}")
}

train_with_a_kill() {
    local size before again
    size=$(bytes_in "$1")
    echo "$((size / 4)) $(worker_addresses)" >stall
    train "$1" kill_the_stalled_worker
    grep -q ^cut traffic || fail "the kill did not cut a download short"
    before=$(count 'event == "cut" { exit } path ~ /day=/' bytes)
    again=$(count "event == \"cut\" { cut = 1 } cut && path == \"$stalled_file\"" bytes)
    ((before < size)) || fail "the kill came after $before bytes, and one read has $size"
    ((again > 0)) || fail "nobody fetched $stalled_file after the kill"
    notes+=("$step: the kill cut off ${stalled_file#/*/}, $((100 * before / size))% into the first read.")
    add_worker
    admit_hosts
}
step_kill_parquet() { train_with_a_kill parquet; }
step_kill_csv() { train_with_a_kill csv; }

# The trial.

"${tools[@]}" write_data "$DAYS" "$FILES" "$ROWS"
"${tools[@]}" code_folders >code-folders
for program in python3 dask lss-dask; do dirname "$(command -v "$program")"; done >>code-folders
mapfile -t code_folders < <(sort -u code-folders - <<<"$deploy")
ip link add name switch type bridge
ip link set dev switch up
for host in scheduler storage driver; do add_host "$host"; done

mkdir weed
echo "{\"identities\": [{\"name\": \"trial\", \"actions\": [\"Admin\"],
    \"credentials\": [{\"accessKey\": \"$KEY\", \"secretKey\": \"$SECRET\"}]}]}" >s3.json
# SeaweedFS would take the credentials in its environment for those of a second user.
launch weed nsenter --target="${holder[storage]}" --net \
    env --unset=AWS_ACCESS_KEY_ID --unset=AWS_SECRET_ACCESS_KEY \
    weed server -s3 -s3.config=s3.json -dir=weed -ip=127.0.0.1 -ip.bind=127.0.0.1 \
    -master.telemetry=false -s3.port.iceberg=0 -master.volumeSizeLimitMB=256 -volume.max=100 \
    -filer.localSocket=filer.sock -s3.localSocket=s3.sock
weed_pid=$!
launch proxy nsenter --target="${holder[storage]}" --net \
    python3 "$deploy/trials/slow_proxy.py" "${slow_s3#*//}" "${direct_s3#*//}" "$DELAY_MS"
# All hosts share this rate, in each direction. To tc, "mbps" means megabytes a second.
shaping=(root tbf rate "${RATE_MB}mbps" burst 128kb latency 50ms)
near storage tc qdisc add dev eth0 "${shaping[@]}"
tc qdisc add dev storage "${shaping[@]}"

entry scheduler
launch scheduler "${enter[@]}" dask scheduler --host="${address[scheduler]}" --port=8786 \
    --no-dashboard --dashboard-address=127.0.0.1:0
for _ in 1 2 3; do add_worker; done
await SeaweedFS near storage "${tools[@]}" make_bucket "$direct_s3" "$bucket"
near storage "${tools[@]}" upload "$direct_s3" "$bucket" parquet csv
admit_hosts

echo "The data has $((DAYS * FILES * ROWS)) rows in $((DAYS * FILES)) files:" \
    "$(($(bytes_in parquet) / 1000000)) MB of Parquet, or $(($(bytes_in csv) / 1000000)) MB of CSV."
near driver "${tools[@]}" check_link "$slow_s3" "$bucket" "$RATE_MB" "$DELAY_MS"
print_row step seconds reads requests "MB fetched" difference "requests by method"
notes=()
for step in $all_steps; do
    [[ " $STEPS " == *" $step "* ]] || continue
    "step_${step//-/_}"
    check_clean
done
printf '%s\n' "${notes[@]}" "After each step the cluster held no task, plugin, data or file of ours."
