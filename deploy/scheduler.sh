#!/usr/bin/env bash
# Usage: [BIND=address] [PORT=8786] scheduler.sh CERTS [options of `dask scheduler`]
# Listens on loopback unless BIND says otherwise. The HTTP pages stay on loopback.
set -euo pipefail
certs=${1:?usage: scheduler.sh CERTS}
export DASK_DISTRIBUTED__COMM__REQUIRE_ENCRYPTION=True
exec dask scheduler --protocol tls --host "${BIND:-127.0.0.1}" --port "${PORT:-8786}" \
    --no-dashboard --dashboard-address 127.0.0.1:0 \
    --tls-ca-file "$certs/ca.pem" --tls-cert "$certs/cert.pem" --tls-key "$certs/key.pem" "${@:2}"
