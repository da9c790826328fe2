"""Prints the chart's values.schema.json. Run `make k8s-schema` after a change here or in the fleet file.

What goes into the fleet file is described by the routers' own structs, so the two cannot drift apart.
"""

import enum
import json
from types import NoneType, UnionType
from typing import Annotated, Any, Union, get_args, get_origin

import msgspec

from router.config.address import Address
from router.config.fleet import AddedRoute, Fleet, Origin
from router.core.settings import KeyHash, Weight

Schema = dict[str, Any]

_LABEL = "[a-z0-9]([a-z0-9-]{0,61}[a-z0-9])?"
_HOST = r"([\w.-]+|\[[0-9a-fA-F:.]+\])"
_FOUND = "roots", "leaves", "servers"
_BOUNDS = {"ge": "minimum", "gt": "exclusiveMinimum", "le": "maximum", "lt": "exclusiveMaximum"}


def text(pattern: str) -> Schema:
    return {"type": "string", "pattern": f"^({pattern})$"}


def whole(least: int, most: int = 10_000) -> Schema:
    return {"type": "integer", "minimum": least, "maximum": most}


def list_of(item: Schema) -> Schema:
    return {"type": "array", "items": item}


def map_of(value: Schema, key: Schema | None = None) -> Schema:
    return {"type": "object", "additionalProperties": value} | ({"propertyNames": key} if key else {})


def record(keys: dict[str, Schema], needed: str = "") -> Schema:
    """Helm drops a key that is given no value, so `needed` has those that the templates cannot do without."""
    closed = {"type": "object", "additionalProperties": False, "properties": keys}
    return closed | ({"required": needed.split()} if needed else {})


def when_enabled(schema: Schema, keys: dict[str, Schema]) -> Schema:
    enabled = {"properties": {"enabled": {"const": True}}, "required": ["enabled"]}
    return schema | {"if": enabled, "then": {"properties": keys, "required": [*keys]}}


FLAG: Schema = {"type": "boolean"}
TEXT: Schema = {"type": "string"}
WORD = text(r"\S+")
FOR_KUBERNETES: Schema = {"type": "object"}  # The API server checks its fields.
NAME = text("[a-z0-9]([a-z0-9.-]*[a-z0-9])?")
NAME_OR_NONE = text("([a-z0-9]([a-z0-9.-]*[a-z0-9])?)?")
CELL = text(r"[A-Za-z0-9]([\w.-]{0,61}[A-Za-z0-9])?")  # It is also a label's value.
MODEL = text(r"[^\s,]([^,\x00-\x1f]{0,510}[^\s,])?")
BYTES = text(r"\d+(\.\d+)?[MGT]i?")
SERVICE_TYPE: Schema = {"enum": ["ClusterIP", "NodePort", "LoadBalancer"]}
ADDRESS = text(
    rf"(k8s(\+https)?://({_LABEL}/)?{_LABEL}:{_LABEL}|https?://{_HOST}(:\d+)?|(dns(\+https)?://)?{_HOST}:\d+)"
    r"(/[^\s?#]*)?"
)

_LEAVES: dict[Any, Schema] = {
    bool: FLAG,
    int: {"type": "integer"},
    float: {"type": "number"},
    str: TEXT,
    Address: ADDRESS,
    AddedRoute: text(r"(/[\w:~-][\w.:~-]*)+/?"),
    KeyHash: text("[0-9a-fA-F]{64}"),
    Origin: text(r"\*|[\w+.-]+://[\w.:\[\]-]+/?"),
    Weight: {"type": "number", "minimum": 0, "exclusiveMaximum": 10**9},
}


def of_type(kind: Any) -> Schema:
    """For the annotations that `router.config.document` reads."""
    origin, args = get_origin(kind), get_args(kind)
    if origin is Annotated:
        bounds = {name: getattr(args[1], short) for short, name in _BOUNDS.items()}
        return of_type(args[0]) | {name: bound for name, bound in bounds.items() if bound is not None}
    if origin in (Union, UnionType):
        return of_type(next(arg for arg in args if arg is not NoneType))
    if origin is tuple:
        return list_of(of_type(args[0]))
    if origin is dict and args[0] is str:
        return map_of(of_type(args[1]))
    if origin is dict:
        return record(dict.fromkeys(of_type(args[0])["enum"], of_type(args[1])))
    if kind in _LEAVES:
        return _LEAVES[kind]
    if issubclass(kind, enum.Enum):
        return {"enum": [member.value for member in kind]}
    return record({field.encode_name: of_type(field.type) for field in msgspec.structs.fields(kind)})


def fleet_values() -> dict[str, Schema]:
    """The fleet file's main keys are values of their own. The chart says where routers and servers are."""
    keys = of_type(Fleet)["properties"]
    del keys["version"]
    cell = keys.pop("cells")["additionalProperties"]["properties"]
    own = {
        "cells": map_of(record({key: cell[key] for key in cell if key not in _FOUND}), CELL),
        "endpoints": keys.pop("endpoints") | {"propertyNames": MODEL},
        "tenants": keys.pop("tenants") | {"propertyNames": text(r"[\w.@-]{1,63}")},
        "queue": keys.pop("queue"),
    }
    return own | {"fleet": record(keys | {"session_headers": list_of(text(r"[\w-]+"))})}


POD = {
    "env": list_of(record({"name": WORD, "value": TEXT, "valueFrom": FOR_KUBERNETES}, "name")),
    "resources": record({"requests": FOR_KUBERNETES, "limits": FOR_KUBERNETES}),
    "nodeSelector": map_of(TEXT),
    "tolerations": list_of(FOR_KUBERNETES),
    "affinity": FOR_KUBERNETES,
    "priorityClassName": NAME_OR_NONE,
    "podLabels": map_of(TEXT),
    "podAnnotations": map_of(TEXT),
}
SERVER = POD | {
    "engine": {"enum": ["vllm", "emulated"]},
    "image": WORD,
    "replicas": whole(0),
    "gpus": whole(0, 64),
    "gpuResource": text(r"[a-z0-9.-]+/[\w.-]+"),
    "flags": list_of({"type": ["string", "number", "boolean", "object"]}),
    "volumes": list_of(FOR_KUBERNETES),
    "volumeMounts": list_of(FOR_KUBERNETES),
    "sharedMemory": BYTES,
    "topologySpreadConstraints": list_of(FOR_KUBERNETES),
    "runtimeClassName": NAME_OR_NONE,
}
SATURATION: Schema = {"type": "number", "exclusiveMinimum": 0, "maximum": 10}
OWN_TO_A_MODEL = {
    "model": text(r"[^\s-]\S*"),
    "name": MODEL,
    "tensorParallel": whole(1, 64),
    "adapters": list_of(record({"name": MODEL, "path": WORD}, "name path")),
    # With no server there is no saturation, and so nothing that would start one.
    "autoscaling": record({"min": whole(1), "max": whole(1), "saturation": SATURATION}, "min max"),
}
ROUTER = record(POD | {"replicas": whole(1), "workers": whole(1, 64)}, "replicas workers")
SERVICE = {"type": SERVICE_TYPE, "annotations": map_of(TEXT)}
PARENT = {"name": NAME, "namespace": NAME, "sectionName": NAME, "port": whole(1, 65535)}
HTTP_ROUTE = {
    "enabled": FLAG,
    "parentRefs": list_of(record(PARENT | {"group": TEXT, "kind": WORD}, "name")),
    "hostnames": list_of(text(r"(\*\.)?[a-z0-9.-]+")),
    "timeout": text(r"(\d{1,5}(h|m|s|ms)){1,4}"),
    "annotations": map_of(TEXT),
}
INGRESS = {
    "enabled": FLAG,
    "className": NAME_OR_NONE,
    "host": text(r"(\*\.)?[a-z0-9.-]*"),
    "tlsSecret": NAME_OR_NONE,
    "annotations": map_of(TEXT),
}
SECRETS = {
    "existing": NAME_OR_NONE,
    "huggingFace": record({"name": NAME_OR_NONE, "key": WORD}, "key"),
    "tls": NAME_OR_NONE,
}
MODEL_CACHE = {
    "enabled": FLAG,
    "existingClaim": NAME_OR_NONE,
    "storageClassName": NAME_OR_NONE,
    "size": BYTES,
}

VALUES = {
    "models": list_of(record(OWN_TO_A_MODEL | SERVER, "model")),
    "servers": record(SERVER, "engine image replicas gpus gpuResource sharedMemory"),
    "existingServers": list_of(ADDRESS),
    **fleet_values(),
    "cell": CELL,
    "cellGateway": record(SERVICE | {"enabled": FLAG, "loadBalancerSourceRanges": list_of(WORD)}, "type"),
    "secrets": record(SECRETS, "huggingFace"),
    "image": record({"repository": text(r"\S*"), "tag": text(r"(\w[\w.-]*(@sha256:[0-9a-f]{64})?)?")}),
    "imagePullSecrets": list_of(record({"name": NAME}, "name")),
    "fullnameOverride": NAME_OR_NONE,
    "roots": ROUTER,
    "leaves": ROUTER,
    "service": record(SERVICE, "type"),
    "httpRoute": when_enabled(record(HTTP_ROUTE), {"parentRefs": {"minItems": 1}}),
    "ingress": when_enabled(record(INGRESS), {"host": {"minLength": 1}}),
    "networkPolicies": FLAG,
    "modelCache": record(MODEL_CACHE, "size"),
    "prometheus": record({"enabled": FLAG, "address": text(r"(https?://\S+)?"), "image": WORD}, "image"),
    "grafana": record({"enabled": FLAG}),
    "global": {"type": "object"},  # Helm adds it where this chart is part of another.
}
_NEEDED = """servers cell cells fleet cellGateway secrets image roots leaves service networkPolicies
    modelCache prometheus grafana"""


def schema_text() -> str:
    about = {"$schema": "http://json-schema.org/draft-07/schema#", "$comment": "Made by `make k8s-schema`."}
    return json.dumps(about | record(VALUES, _NEEDED), indent=1) + "\n"


if __name__ == "__main__":
    print(schema_text(), end="")
