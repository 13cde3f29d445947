# A scheduler and workers on one machine. No port is published. See docs/how-to/deploy.md.
x-member: &member
  image: tilespeckle
  user: "${RUN_AS:?set it to the user and group that own the data, as in 1000:1000}"
  init: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  environment:
    DASK_CONFIG: /etc/tilespeckle/dask.yaml
    HOME: /tmp
  volumes:
    - "${DATA:?set it to the folder that holds the recipe}:/data"
    - ./tls:/etc/tilespeckle/tls:ro

services:
  scheduler:
    <<: *member
    # TLS does not cover the status pages, so they stay inside the container.
    command: [dask, scheduler, --protocol, tls, --port, "8786", --dashboard-address, "127.0.0.1:8787"]
    restart: unless-stopped
    healthcheck:
      test: [CMD, python, -c, "import urllib.request as r; r.urlopen('http://127.0.0.1:8787/health')"]
      interval: 5s
      start_period: 30s

  worker:
    <<: *member
    command:
      [dask, worker, "tls://scheduler:8786", --nthreads, "1", --memory-limit, 2GiB, --dashboard-address, "127.0.0.1:0"]
    restart: unless-stopped
    deploy:
      replicas: 2
    depends_on:
      scheduler:
        condition: service_healthy

  run:
    <<: *member
    profiles: [job]
    command: [tilespeckle, run, /data/nightly-archive.toml, --scheduler, "tls://scheduler:8786"]
    depends_on: [worker]
