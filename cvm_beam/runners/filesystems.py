"""Creates the S3 and GCS clients from Beam's options, such as --s3_endpoint_url."""

from typing import Any

from apache_beam.io.filesystems import FileSystems
from apache_beam.options.pipeline_options import PipelineOptions
from apache_beam.options.value_provider import RuntimeValueProvider

from cvm_beam.io import stores
from cvm_beam.runners.compatibility import require_feature


def use_beam_options(options: Any = None) -> None:
    """Without `options`, the clients use those of the latest pipeline, or of this worker."""
    if options is not None:
        FileSystems.set_options(options)
    stores.client_factory = _BeamClientFactory()


class _BeamClientFactory:
    @require_feature("Reading s3:// or gs:// in a pipeline")
    def get_options(self) -> object | None:
        return FileSystems._pipeline_options or RuntimeValueProvider.runtime_options or None

    @require_feature("Reading s3:// or gs:// in a pipeline")
    def create_client(self, scheme: str, options: object) -> Any:
        if scheme == "s3":
            from apache_beam.io.aws.clients.s3.boto3_client import Client

            return Client(options).client
        from apache_beam.io.gcp.gcsio import create_storage_client

        if isinstance(options, dict):  # A worker has its options in this form.
            options = PipelineOptions.from_dictionary(options)
        return create_storage_client(options, use_credentials=not stores.uses_gcs_emulator())
