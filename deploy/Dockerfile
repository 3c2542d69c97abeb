# From the repository's root: docker build -f deploy/Dockerfile -t sisnet .
# BASE is any image with bash, and Python 3.11 or later with its venv module.
ARG BASE=python:3.12-slim
FROM ${BASE}
COPY pyproject.toml README.md LICENSE /src/
COPY pipeline /src/pipeline
COPY screening /src/screening
COPY solvers /src/solvers
RUN python3 -m venv /opt/sisnet \
    && /opt/sisnet/bin/pip install --no-cache-dir "/src[all]" \
    && rm -r /src \
    && install -d -o 1000 -g 1000 -m 755 /cache
COPY deploy/scheduler.sh deploy/worker.sh /opt/sisnet/bin/
# Any user may run this. Only /tmp, /cache and the results' folder are written.
# Kernels are loaded only from a folder that no other user can write, so /cache is user 1000's.
ENV PATH=/opt/sisnet/bin:$PATH HOME=/tmp NUMBA_CACHE_DIR=/cache
USER 1000:1000
WORKDIR /data
CMD ["sisnet", "--help"]
