#!/usr/bin/env bash
# Usage: [BIND=address] worker.sh CERTS tls://SCHEDULER:8786 [options of `dask worker`]
# Listens on loopback unless BIND gives the address by which other workers reach this host.
set -euo pipefail
certs=${1:?usage: worker.sh CERTS tls://SCHEDULER:8786}
export DASK_DISTRIBUTED__COMM__REQUIRE_ENCRYPTION=True
exec dask worker "${2:?name the scheduler}" --protocol tls --host "${BIND:-127.0.0.1}" \
    --no-dashboard --dashboard-address 127.0.0.1:0 \
    --tls-ca-file "$certs/ca.pem" --tls-cert "$certs/cert.pem" --tls-key "$certs/key.pem" "${@:3}"
