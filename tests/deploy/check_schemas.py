"""Check the container recipes against their schemas. `make check-deploy` installs what it needs."""

import sys
from importlib.metadata import distribution
from pathlib import Path

import jsonschema
import yaml

DEPLOY = Path(__file__).parents[2] / "deploy"
COMPOSE_SCHEMA = "check_jsonschema/builtin_schemas/vendor/compose-spec.json"
CLUSTER_DEFINITION = (
    "dask_kubernetes/operator/deployment/helm/dask-kubernetes-operator/crds/daskcluster.yaml"
)


def read(path):
    return yaml.safe_load(path.read_text(encoding="utf-8"))


def closed(schema):
    """Kubernetes drops a key that it does not know, so a misspelt one must count as an error."""
    if "properties" in schema:
        properties = {name: closed(inner) for name, inner in schema["properties"].items()}
        return {"additionalProperties": False, **schema, "properties": properties}
    if "items" in schema:
        return {**schema, "items": closed(schema["items"])}
    return schema


def problems():
    schema = read(distribution("check-jsonschema").locate_file(COMPOSE_SCHEMA))
    validator = jsonschema.validators.validator_for(schema)(schema)
    for error in validator.iter_errors(read(DEPLOY / "compose.yaml")):
        yield f"compose.yaml: {error.json_path}: {error.message}"

    definition = read(distribution("dask-kubernetes").locate_file(CLUSTER_DEFINITION))["spec"]
    manifest = read(DEPLOY / "kubernetes.yaml")
    versions = {f"{definition['group']}/{v['name']}": v for v in definition["versions"]}
    schema = versions[manifest["apiVersion"]]["schema"]["openAPIV3Schema"]["properties"]["spec"]
    if manifest["kind"] != definition["names"]["kind"]:
        yield f"kubernetes.yaml: unknown kind {manifest['kind']}"
    for error in jsonschema.Draft4Validator(closed(schema)).iter_errors(manifest["spec"]):
        yield f"kubernetes.yaml: {error.json_path}: {error.message}"


if __name__ == "__main__":
    if found := list(problems()):
        sys.exit("\n".join(found))
    print("compose.yaml and kubernetes.yaml match their schemas.")
