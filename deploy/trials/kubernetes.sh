#!/bin/bash
# Run three nights of kubernetes/ on an API server with its controllers and the Dask operator.
# There is no kubelet. In its place, this script runs the CronJob's kubectl steps under their service
# account, and reports how the retraining pod ended.
# shellcheck source-path=SCRIPTDIR
source "$(dirname "$0")/common.sh"

export KUBECONFIG=$PWD/admin.conf KUBECACHEDIR=$PWD/cache
log_in() {
    kubectl config set-cluster trial --server=https://127.0.0.1:6443 \
        --certificate-authority="$PWD/server/apiserver.crt"
    kubectl config set-credentials trial --token="$1"
    kubectl config set-context trial --cluster=trial --user=trial --namespace=trial
    kubectl config use-context trial
} >/dev/null

token=$(openssl rand -hex 16)
echo "$token,admin,admin,system:masters" >tokens.csv
openssl genrsa -out accounts.key 2048
start etcd --data-dir=etcd --listen-client-urls=http://127.0.0.1:2379 \
    --advertise-client-urls=http://127.0.0.1:2379 --listen-peer-urls=http://127.0.0.1:2380
start kube-apiserver --etcd-servers=http://127.0.0.1:2379 --cert-dir=server \
    --bind-address=127.0.0.1 --advertise-address=127.0.0.1 --endpoint-reconciler-type=none \
    --token-auth-file=tokens.csv --authorization-mode=RBAC --service-cluster-ip-range=10.0.0.0/24 \
    --service-account-issuer=trial --service-account-key-file=accounts.key \
    --service-account-signing-key-file=accounts.key
log_in "$token"
await "the API server" kubectl get --raw=/readyz

definitions=$(python3 -c 'from importlib.metadata import files
print(next(f for f in files("dask-kubernetes") if f.match("crds/daskjob.yaml")).locate().parent)')
kubectl create --filename="$definitions"
kubectl wait crd --all --for=condition=Established
start kube-controller-manager --kubeconfig="$KUBECONFIG" --secure-port=0 --leader-elect=false
start kopf run --module=dask_kubernetes.operator.controller --namespace=trial --standalone
kubectl create namespace trial
kubectl label namespace trial pod-security.kubernetes.io/{enforce,warn}=restricted
await "the controllers" kubectl get serviceaccount default

# As in the manual.
"$deploy/make-certificates.sh" certs 2>certificates.log
kubectl create secret generic lss-certs --from-file=certs
kubectl create configmap lss-retrain --from-file="$deploy/job.toml" \
    --from-file="$deploy/kubernetes/daskjob.yaml"
kubectl apply --warnings-as-errors --filename="$deploy/kubernetes/cronjob.yaml"
kubectl create --warnings-as-errors --dry-run=server --filename="$deploy/kubernetes/daskjob.yaml"

has_pods() { [ "$(kubectl get pods --selector="$2" --output=name | wc -l)" = "$1" ]; }
kubectl create job night --from=cronjob/lss-retrain
await "the CronJob's pod" has_pods 1 job-name=night
pod() { kubectl get pods --selector=job-name=night --output="jsonpath={.items[0].spec.$1}"; }
token=$(kubectl create token "$(pod serviceAccountName)")
KUBECONFIG=$PWD/pod.conf log_in "$token"

step() {
    local words
    read -ra words <<<"$(pod "$1[?(@.name=='$2')].args[*]")"
    KUBECONFIG=$PWD/pod.conf timeout 120 kubectl "${words[@]//\/files\//$deploy/kubernetes/}"
}
report() {
    kubectl patch pod lss-retrain-runner --subresource=status --patch="{\"status\":{\"phase\":\"$1\"}}"
}
begin_night() {
    step initContainers delete
    has_pods 0 dask.org/cluster-name || fail "last night's pods are still there"
    step initContainers create
    await "the job's pod" has_pods 1 dask.org/component=job-runner
    await "the scheduler's pod" has_pods 1 dask.org/component=scheduler
    await "the workers' pods" has_pods 2 dask.org/component=worker
    selector=$(kubectl get service lss-retrain-scheduler --no-headers --output=wide | awk '{print $NF}')
    has_pods 1 "$selector" || fail "the service does not lead to the scheduler"
    report Running
    kubectl wait daskjob/lss-retrain --for='jsonpath={.status.jobStatus}=Running'
}
end_night() {
    step initContainers wait &
    report "$1"
    wait $!
    await "the cluster to go" has_pods 0 'dask.org/component in (scheduler, worker)'
}

begin_night
expect_servers 3
end_night Failed
if step containers check; then fail "a failed night passed the check"; fi
begin_night # and never ends
begin_night
end_night Succeeded
step containers check
