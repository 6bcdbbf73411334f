# DATA=/path/to/data docker compose -f deploy/compose.yaml run --rm job
# No port is published, and the containers talk over mutual TLS.
name: lss-dask

x-common: &common
  image: lss-dask
  pull_policy: never
  init: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

x-data: &data
  type: bind
  source: ${DATA:?set DATA to the absolute path of the data}
  target: /data
  read_only: true
  bind: { create_host_path: false } # a mistyped path is an error, not an empty folder

services:
  certificates:
    <<: *common
    # The others depend on this service, so one build serves all.
    build: { context: .., dockerfile: deploy/Dockerfile }
    command: [make-certificates.sh, /certs]
    volumes: ["certs:/certs"]

  scheduler:
    <<: *common
    command:
      [dask, scheduler, --protocol=tls, --port=8786,
       --no-dashboard, "--dashboard-address=127.0.0.1:0",
       --tls-ca-file=/certs/ca.pem, --tls-cert=/certs/cert.pem, --tls-key=/certs/key.pem]
    volumes: ["certs:/certs:ro"]
    restart: unless-stopped
    depends_on:
      certificates: { condition: service_completed_successfully }

  worker:
    <<: *common
    command:
      [dask, worker, "tls://scheduler:8786", --nthreads=2, --memory-limit=4GB,
       --no-dashboard, "--dashboard-address=127.0.0.1:0",
       --tls-ca-file=/certs/ca.pem, --tls-cert=/certs/cert.pem, --tls-key=/certs/key.pem]
    volumes: ["certs:/certs:ro", *data, "scratch:/scratch"]
    restart: unless-stopped
    depends_on: [scheduler]
    deploy: { replicas: 2 }

  job:
    <<: *common
    command: [lss-dask, retrain, /jobs/job.toml, "--scheduler=tls://scheduler:8786", --log-format=json]
    volumes:
      - certs:/certs:ro
      - *data
      - scratch:/scratch
      - registry:/registry
      - ./job.toml:/jobs/job.toml:ro
    depends_on: [scheduler, worker]

volumes:
  certs:
  registry:
  scratch:
