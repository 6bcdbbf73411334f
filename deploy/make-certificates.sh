#!/bin/sh
# Write ca.pem, cert.pem and key.pem for one cluster's mutual TLS into a folder.
#
# Dask trusts every certificate that the authority has signed. The authority's key is therefore
# discarded once it has signed this one, which the scheduler, workers and clients share.
set -eu
folder=${1:?usage: make-certificates.sh FOLDER [DAYS]}
days=${2:-365}
umask 077
mkdir -p "$folder"
cd "$folder"
if [ -f key.pem ] && openssl x509 -in cert.pem -noout -checkend 86400 >/dev/null; then
    exit 0 # a running cluster may be using them
fi
trap 'rm -f ca-key.pem' EXIT

issue() {
    openssl req -x509 -config /dev/null -newkey ec -pkeyopt ec_paramgen_curve:prime256v1 \
        -nodes -days "$days" -addext subjectKeyIdentifier=hash "$@"
}
issue -subj "/CN=lss-dask authority" -keyout ca-key.pem -out ca.pem \
    -addext basicConstraints=critical,CA:TRUE -addext keyUsage=critical,keyCertSign
issue -subj "/CN=lss-dask" -keyout key.pem -out cert.pem -CA ca.pem -CAkey ca-key.pem \
    -addext basicConstraints=critical,CA:FALSE -addext keyUsage=critical,digitalSignature \
    -addext extendedKeyUsage=serverAuth,clientAuth -addext authorityKeyIdentifier=keyid
