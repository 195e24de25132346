# A scheduler and workers on one machine, with mutual TLS. From the repository's root:
#
#   deploy/make-certificates.sh ~/mssm-tls
#   export MSSM_TLS=~/mssm-tls MSSM_DATA=~/eeg MSSM_USER="$(id -u):$(id -g)"
#   docker compose --file deploy/compose.yaml up --build --detach --scale worker=4

name: mssm-dist

x-member: &member
  image: mssm-dist
  pull_policy: never
  # The keys are readable by their owner only, and the results should belong to that user too.
  user: "${MSSM_USER:?set it to the owner of the certificates, as UID:GID}"
  init: true
  restart: unless-stopped
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  environment:
    DASK_DISTRIBUTED__COMM__REQUIRE_ENCRYPTION: "True"
    DASK_DISTRIBUTED__COMM__DEFAULT_SCHEME: tls
    DASK_DISTRIBUTED__COMM__TLS__CA_FILE: /tls/ca.pem
    DASK_DISTRIBUTED__COMM__TLS__SCHEDULER__CERT: /tls/scheduler.pem
    DASK_DISTRIBUTED__COMM__TLS__SCHEDULER__KEY: /tls/scheduler.key
    DASK_DISTRIBUTED__COMM__TLS__WORKER__CERT: /tls/worker.pem
    DASK_DISTRIBUTED__COMM__TLS__WORKER__KEY: /tls/worker.key
    DASK_DISTRIBUTED__COMM__TLS__CLIENT__CERT: /tls/client.pem
    DASK_DISTRIBUTED__COMM__TLS__CLIENT__KEY: /tls/client.key
  volumes:
    - type: bind
      source: "${MSSM_TLS:?set it to the folder from make-certificates.sh}"
      target: /tls
      read_only: true
    # The same path inside as outside, so that a job submitted from the host finds its files.
    - type: bind
      source: "${MSSM_DATA:?set it to the absolute path of the folder with studies and results}"
      target: "${MSSM_DATA}"

services:
  scheduler:
    <<: *member
    build:
      context: ..
      dockerfile: deploy/Dockerfile
    # 0.0.0.0 is the container's own network. The host offers both ports on its loopback only.
    command:
      - dask
      - scheduler
      - --protocol=tls
      - --host=0.0.0.0
      - --port=8786
      - --dashboard-address=0.0.0.0:8787
    ports:
      - 127.0.0.1:8786:8786
      - 127.0.0.1:8787:8787

  worker:
    <<: *member
    depends_on: [scheduler]
    command:
      - dask
      - worker
      - tls://scheduler:8786
      - --nthreads=1
      - --memory-limit=${MSSM_WORKER_MEMORY:-4g}
      - --no-dashboard
      - --dashboard-address=127.0.0.1:0
    mem_limit: ${MSSM_WORKER_MEMORY:-4g}
    deploy:
      replicas: 2
