# A Flink cluster with a Python worker, and Beam's job server:
#   docker compose -f deploy/flink/compose.yaml up --build
# Submit with:
#   --runner=PortableRunner --job_endpoint=localhost:8099 --artifact_endpoint=localhost:8098
#   --flink_master=localhost:8081
#   --environment_type=EXTERNAL --environment_config=localhost:50000 --parallelism=2
x-flink: &flink
  image: flink:2.1.3-java21
  environment:
    FLINK_PROPERTIES: |
      jobmanager.rpc.address: jobmanager
      taskmanager.numberOfTaskSlots: 2
      taskmanager.memory.process.size: 2g
      execution.checkpointing.dir: file:///flink-data/checkpoints
      execution.checkpointing.savepoint-dir: file:///flink-data/savepoints
      restart-strategy.type: exponential-delay
      restart-strategy.exponential-delay.attempts-before-reset-backoff: 10
      restart-strategy.exponential-delay.reset-backoff-threshold: 4 min
  volumes:
    - flink-data:/flink-data
  depends_on:
    volume-owner:
      condition: service_completed_successfully

services:
  # A new volume belongs to root, and Flink does not run as root.
  volume-owner:
    image: flink:2.1.3-java21
    entrypoint: [chown, "flink:flink", /flink-data]
    volumes:
      - flink-data:/flink-data

  jobmanager:
    <<: *flink
    command: jobmanager
    ports:
      - "127.0.0.1:8081:8081"
      - "127.0.0.1:8098:8098"
      - "127.0.0.1:8099:8099"

  taskmanager:
    <<: *flink
    command: taskmanager

  worker:
    build:
      context: ../..
      dockerfile: deploy/flink/Dockerfile
    # The task manager and its worker call each other on localhost.
    network_mode: service:taskmanager
    restart: unless-stopped

  job-server:
    image: apache/beam_flink2.1_job_server:2.79.0
    command:
      - --flink-master=localhost:8081
      - --job-host=0.0.0.0
      # Task managers read a job's staged files from here.
      - --artifacts-dir=/flink-data/artifacts
    volumes:
      - flink-data:/flink-data
    # The job server and the submitting command then reach Flink at the same address.
    network_mode: service:jobmanager

volumes:
  flink-data:
