# The Python worker that runs beside each task manager. From the repository's root:
#   docker build -f deploy/flink/Dockerfile -t cvm-beam-worker .
# Jobs must be submitted with the same versions of Python and Beam.
ARG BEAM_VERSION=2.79.0
FROM apache/beam_python3.14_sdk:${BEAM_VERSION}
ARG BEAM_VERSION

COPY pyproject.toml hatch_build.py README.md LICENSE /src/
COPY cvm_beam /src/cvm_beam
# The extras read S3 and write to PostgreSQL. Every Kafka codec is read without any.
RUN pip install --no-cache-dir "/src[s3,postgres]" "apache-beam==${BEAM_VERSION}" && rm -rf /src
# Workers then start without compiling.
RUN python -m cvm_beam.sketch.kernels

# All is installed, so a worker need not make an environment of its own.
ENV RUN_PYTHON_SDK_IN_DEFAULT_ENVIRONMENT=1
CMD ["--worker_pool"]
