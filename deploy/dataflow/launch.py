#!/usr/bin/env python3
"""Checks a job's parameters against its Flex Template, then launches it with gcloud.

Dataflow keeps parameters for any viewer of the job, so a password must be stopped before this.
"""

import argparse
import json
import re
import shlex
import shutil
import subprocess
import sys
import time
from pathlib import Path


def validate_parameters(kind: str, given: list[str]) -> dict[str, str]:
    metadata = json.loads((Path(__file__).parent / kind / "metadata.json").read_text())
    known = {parameter["name"]: parameter for parameter in metadata["parameters"]}
    values = {name: value for name, _, value in (pair.partition("=") for pair in given)}
    # No message shows what was given, which may be a password.
    for name, value in values.items():
        if name not in known:
            raise ValueError(f"the {kind} job takes NAME=VALUE for only these: {', '.join(known)}")
        if not all(re.fullmatch(regex, value) for regex in known[name].get("regexes", [".+"])):
            raise ValueError(f"{name} is not valid. {known[name]['helpText']}")
    required = [name for name, parameter in known.items() if not parameter.get("isOptional")]
    if missing := [name for name in required if name not in values]:
        raise ValueError(f"the {kind} job needs {', '.join(missing)}")
    return values


def check_name(name: str | None, updates: bool, kind: str, parameters: dict[str, str]) -> None:
    if name is not None and not re.fullmatch(r"[a-z]([-a-z0-9]*[a-z0-9])?", name):
        raise ValueError("--name has lower-case letters, digits and '-', and starts with a letter")
    if updates and (kind != "streaming" or parameters.get("until_end") == "true"):
        raise ValueError("--update replaces a running stream, and this job ends by itself")
    if updates and name is None:
        raise ValueError("--update needs --name, the name of the running job that it replaces")


def format_parameter_flag(name: str, value: str) -> str:
    # gcloud splits the flag at commas, unless ^...^ names another separator.
    separator = "~"
    while separator in value:
        separator += "~"
    return f"--parameters=^{separator}^{name}={value}"


def main() -> int:
    own, passed = sys.argv[1:], []
    if "--" in own:
        own, passed = own[: own.index("--")], own[own.index("--") + 1 :]
    parser = argparse.ArgumentParser(description=__doc__, epilog="Flags after -- go to gcloud.")
    parser.add_argument("kind", choices=("batch", "streaming"))
    parser.add_argument("image", help="as given to build.sh")
    parser.add_argument("template", help="as given to build.sh")
    parser.add_argument("parameters", nargs="*", metavar="NAME=VALUE")
    parser.add_argument("--region", required=True)
    parser.add_argument("--name", help="the job's name (default: one made from the time)")
    parser.add_argument("--update", action="store_true", help="replace the running job of --name")
    parser.add_argument("--print", action="store_true", help="show the command and stop")
    args = parser.parse_intermixed_args(own)
    try:
        parameters = validate_parameters(args.kind, args.parameters)
        updates = args.update or "--update" in passed
        check_name(args.name, updates, args.kind, parameters)
    except ValueError as error:
        parser.error(str(error))
    parameters |= {"sdk_container_image": args.image, "sdk_location": "container"}
    command = [
        *("gcloud", "dataflow", "flex-template", "run"),
        args.name or f"cvm-beam-{args.kind}-{time.strftime('%Y%m%d-%H%M%S')}",
        f"--template-file-gcs-location={args.template}",
        f"--region={args.region}",
        *(["--enable-streaming-engine"] if args.kind == "streaming" else []),
        *(["--update"] if updates and "--update" not in passed else []),
        *(format_parameter_flag(name, value) for name, value in parameters.items()),
        *passed,
    ]
    if args.print:
        print(shlex.join(command))
        return 0
    if not shutil.which("gcloud"):
        parser.error("gcloud is missing. Install the Google Cloud CLI.")
    return subprocess.call(command)


if __name__ == "__main__":
    sys.exit(main())
