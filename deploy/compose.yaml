# CERTS and DATA name folders on the host. No port is published, and the network is internal.
name: sisnet

x-node: &node
  image: sisnet
  pull_policy: never
  user: "${OWNER:-1000:1000}"  # who owns the two folders
  read_only: true
  cap_drop: [ALL]
  security_opt: [no-new-privileges]
  networks: [cluster]
  volumes:
    - "${CERTS:?name the folder from make-certs.sh}:/certs:ro"
    - "${DATA:?name the folder of your data}:/data"
    - kernels:/cache  # compiled once for every container, if OWNER is user 1000
    - /tmp  # on disk, since workers spill there

services:
  scheduler:
    <<: *node
    command: [bash, -c, "BIND=$$(hostname -i) exec scheduler.sh /certs"]

  worker:
    <<: *node
    depends_on: [scheduler]
    restart: on-failure
    command:
      - bash
      - -c
      - BIND=$$(hostname -i) exec worker.sh /certs tls://scheduler:8786 --nthreads 1 --memory-limit 4GiB
    deploy:
      mode: replicated
      replicas: 2

  sisnet:
    <<: *node
    profiles: [client]
    entrypoint:
      - bash
      - -c
      - >-
        exec sisnet "$$@" --scheduler tls://scheduler:8786
        --tls-ca-file /certs/ca.pem --tls-cert /certs/cert.pem --tls-key /certs/key.pem
      - sisnet

volumes:
  kernels:

networks:
  cluster:
    internal: true
