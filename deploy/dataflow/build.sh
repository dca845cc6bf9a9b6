#!/usr/bin/env bash
# Builds a Flex Template's image with Cloud Build, and writes the template to Cloud Storage.
#
#   build.sh batch|streaming IMAGE gs://BUCKET/TEMPLATE.json
#
# The project is gcloud's current one.
set -euo pipefail

fail() { echo "build.sh: $*" >&2; exit 1; }
usage() { fail "usage: build.sh batch|streaming IMAGE gs://BUCKET/TEMPLATE.json"; }

[[ $# -eq 3 && $3 == gs://* ]] || usage
kind=$1 image=$2 template=$3
case $kind in
  batch) pipeline=windowed_files.py ;;
  streaming) pipeline=kafka_windows.py ;;
  *) usage ;;
esac
command -v gcloud >/dev/null || fail "gcloud is missing. Install the Google Cloud CLI."

here=$(cd "$(dirname "${BASH_SOURCE[0]}")" && pwd)
# Only what the image needs is uploaded: a checkout may hold data and keys.
context=$(mktemp -d)
trap 'rm -rf "$context"' EXIT
cp -R "$here"/../../{pyproject.toml,hatch_build.py,README.md,LICENSE,cvm_beam,pipelines} "$here/Dockerfile" "$context"

gcloud builds submit "$context" "--config=$here/cloudbuild.yaml" \
  "--substitutions=_PIPELINE=$pipeline,_IMAGE=$image"
gcloud dataflow flex-template build "$template" "--image=$image" --sdk-language=PYTHON \
  "--metadata-file=$here/$kind/metadata.json"
