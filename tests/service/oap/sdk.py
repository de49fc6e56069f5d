"""Signs and verifies OAP objects with the PyPI package oap-sdk, for sdk.rs."""

import base64
import json
import sys

import oap_sdk
from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey, Ed25519PublicKey


def decode(text):
    return base64.urlsafe_b64decode(text + "==")


def sign(task):
    """The SDK's own signature and hash of an object."""
    key = Ed25519PrivateKey.from_private_bytes(decode(task["seed"]))
    return {
        "value": oap_sdk.sign_ed25519(key, task["object"]),
        "hash": "sha256:" + oap_sdk.sha256_hex(oap_sdk.canonicalize(task["object"])),
    }


def verify(task):
    """The SDK has no verifier, so this checks the bytes that it would have signed."""
    message = oap_sdk.canonicalize(task["object"]).encode()
    try:
        Ed25519PublicKey.from_public_bytes(decode(task["key"])).verify(decode(task["value"]), message)
    except InvalidSignature:
        return False
    return True


with open(sys.argv[1], encoding="utf-8") as tasks:
    json.dump([(sign if "seed" in task else verify)(task) for task in json.load(tasks)], sys.stdout)
