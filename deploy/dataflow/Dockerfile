# One image for a Flex Template's launcher and for its workers. build.sh builds it.
ARG BEAM_VERSION=2.79.0
# Google's launcher has dated tags only; name one here to repeat a build.
ARG LAUNCHER_TAG=latest
FROM gcr.io/dataflow-templates-base/python314-template-launcher-base:${LAUNCHER_TAG} AS launcher

FROM apache/beam_python3.14_sdk:${BEAM_VERSION}
ARG BEAM_VERSION
COPY --from=launcher /opt/google/dataflow/python_template_launcher /opt/google/dataflow/

COPY pyproject.toml hatch_build.py README.md LICENSE /src/
COPY cvm_beam /src/cvm_beam
# The gcp extra has the Secret Manager client. Every Kafka codec is read without an extra.
RUN pip install --no-cache-dir "/src[postgres]" "apache-beam[gcp]==${BEAM_VERSION}" && rm -rf /src
# Workers then start without compiling.
RUN python -m cvm_beam.sketch.kernels

ARG PIPELINE
COPY pipelines /template
ENV FLEX_TEMPLATE_PYTHON_PY_FILE=/template/${PIPELINE}
ENV RUN_PYTHON_SDK_IN_DEFAULT_ENVIRONMENT=1
