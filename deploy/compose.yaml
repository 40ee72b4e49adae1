# Three drivers and three executors on one machine. `make cluster-up` builds the image and starts them.

x-member: &member
  image: ${TIDEWHEEL_IMAGE:-tidewheel}
  restart: unless-stopped
  stop_grace_period: 1m
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  environment:
    TIDEWHEEL_TOKEN: ${TIDEWHEEL_TOKEN:?set TIDEWHEEL_TOKEN, or let make cluster-up write deploy/.env}
    TIDEWHEEL_MASTER: driver-1:7077,driver-2:7077,driver-3:7077
    TIDEWHEEL_PEERS: 1=driver-1:7077,2=driver-2:7077,3=driver-3:7077

x-health: &health
  interval: 5s
  timeout: 5s
  retries: 3
  start_period: 30s

x-driver: &driver
  <<: *member
  healthcheck:
    <<: *health
    test: [CMD, tidewheel, health, "127.0.0.1:7077"]

x-executor: &executor
  <<: *member
  volumes: ["data:/data"]
  healthcheck:
    <<: *health
    test: [CMD, tidewheel, health, "127.0.0.1:7078"]

services:
  driver-1:
    <<: *driver
    command: driver --id 1 --listen 0.0.0.0:7077 --data-dir /var/lib/tidewheel --ui 0.0.0.0:4040
    volumes: ["driver-1:/var/lib/tidewheel", "data:/data"]
    ports: ["127.0.0.1:${TIDEWHEEL_UI_PORT_1:-4040}:4040"]
  driver-2:
    <<: *driver
    command: driver --id 2 --listen 0.0.0.0:7077 --data-dir /var/lib/tidewheel --ui 0.0.0.0:4040
    volumes: ["driver-2:/var/lib/tidewheel", "data:/data"]
    ports: ["127.0.0.1:${TIDEWHEEL_UI_PORT_2:-4041}:4040"]
  driver-3:
    <<: *driver
    command: driver --id 3 --listen 0.0.0.0:7077 --data-dir /var/lib/tidewheel --ui 0.0.0.0:4040
    volumes: ["driver-3:/var/lib/tidewheel", "data:/data"]
    ports: ["127.0.0.1:${TIDEWHEEL_UI_PORT_3:-4042}:4040"]
  executor-1:
    <<: *executor
    command: executor --listen 0.0.0.0:7078 --advertise executor-1:7078 --cores 2 --memory 2g
  executor-2:
    <<: *executor
    command: executor --listen 0.0.0.0:7078 --advertise executor-2:7078 --cores 2 --memory 2g
  executor-3:
    <<: *executor
    command: executor --listen 0.0.0.0:7078 --advertise executor-3:7078 --cores 2 --memory 2g

volumes:
  # Checkpoints, input and output, at the same path in every member.
  data:
  # Each driver's own copy of the log.
  driver-1:
  driver-2:
  driver-3:
