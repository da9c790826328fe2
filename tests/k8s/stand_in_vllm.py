"""A stand-in for `vllm serve`. It prints its arguments and becomes an emulated server of the same names."""

import argparse
import json
import os
import sys

parser = argparse.ArgumentParser(allow_abbrev=False)
parser.add_argument("model")
for flag in "--host", "--port", "--shutdown-timeout", "--served-model-name":
    parser.add_argument(flag)
parser.add_argument("--lora-modules", nargs="+", type=json.loads, default=[])
args, _ = parser.parse_known_args(sys.argv[2:])
print(json.dumps(["vllm", *sys.argv[1:]]), flush=True)

if "ONLY_PRINT" not in os.environ:
    names = [args.served_model_name or args.model, *(adapter["name"] for adapter in args.lora_modules)]
    server = ["dlb", "server", "--engine=emulated", f"--listen={args.host}:{args.port}"]
    server += [f"--shutdown-timeout={args.shutdown_timeout}"]
    os.execvp("dlb", [*server, *(f"--served-model-name={name}" for name in names)])
