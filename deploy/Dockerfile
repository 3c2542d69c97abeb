# From the repository's root: docker build -f deploy/Dockerfile -t sisnet .
FROM python:3.12-slim
COPY pyproject.toml README.md LICENSE /src/
COPY pipeline /src/pipeline
COPY screening /src/screening
COPY solvers /src/solvers
COPY deploy/scheduler.sh deploy/worker.sh /usr/local/bin/
RUN pip install --no-cache-dir "/src[all]" && useradd --uid 1000 --create-home sisnet
ENV NUMBA_CACHE_DIR=/tmp/numba MPLCONFIGDIR=/tmp/matplotlib
USER 1000
WORKDIR /data
CMD ["sisnet", "--help"]
