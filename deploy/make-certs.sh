#!/usr/bin/env bash
# Usage: make-certs.sh DIR
# Writes ca.pem, cert.pem and key.pem, for the scheduler, the workers and the client alike.
# Whoever holds key.pem can run code on the cluster. The authority's own key is not kept.
# It needs OpenSSL 1.1.1 or later, and does not depend on the system's openssl.cnf.
set -euo pipefail
dir=${1:?usage: make-certs.sh DIR}
for name in ca.pem cert.pem key.pem; do
    if [ -e "$dir/$name" ]; then
        echo "$dir/$name exists already" >&2
        exit 1
    fi
done
umask 077
mkdir -p "$dir"
work=$(mktemp -d "$dir/.new-XXXXXX")
trap 'rm -rf "$work"' EXIT

# Strict verification, the default from Python 3.13, asks for the key identifiers and key usages.
cat >"$work/openssl.cnf" <<'END'
[req]
distinguished_name = subject
[subject]
[authority]
basicConstraints = critical, CA:TRUE
keyUsage = critical, keyCertSign
subjectKeyIdentifier = hash
[party]
basicConstraints = critical, CA:FALSE
keyUsage = critical, digitalSignature
extendedKeyUsage = serverAuth, clientAuth
subjectKeyIdentifier = hash
authorityKeyIdentifier = keyid:always
END

(
    cd "$work"
    new=(req -config openssl.cnf -newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes -sha256)
    openssl "${new[@]}" -x509 -days 365 -extensions authority -subj /CN=sisnet-ca \
        -keyout ca-key.pem -out ca.pem
    openssl "${new[@]}" -subj /CN=sisnet -keyout key.pem -out request.pem
    openssl x509 -req -in request.pem -sha256 -days 365 -extfile openssl.cnf -extensions party \
        -CA ca.pem -CAkey ca-key.pem -CAcreateserial -out cert.pem
)
mv "$work"/{ca,cert,key}.pem "$dir"
