#!/usr/bin/env bash
# Usage: make-certs.sh DIR
# Writes ca.pem, cert.pem and key.pem, for the scheduler, the workers and the client alike.
# Whoever holds key.pem can run code on the cluster. The authority's own key is not kept.
set -euo pipefail
dir=${1:?usage: make-certs.sh DIR}
if [ -e "$dir/key.pem" ]; then
    echo "$dir/key.pem exists already" >&2
    exit 1
fi
umask 077
mkdir -p "$dir"
cd "$dir"
trap 'rm -f ca-key.pem' EXIT
new=(req -x509 -newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes -days 365)
openssl "${new[@]}" -subj /CN=sisnet-ca -keyout ca-key.pem -out ca.pem \
    -addext keyUsage=critical,keyCertSign
openssl "${new[@]}" -subj /CN=sisnet -keyout key.pem -out cert.pem -CA ca.pem -CAkey ca-key.pem \
    -addext basicConstraints=critical,CA:FALSE -addext extendedKeyUsage=serverAuth,clientAuth
