"""`../test` copies this folder to one outside the checkout, where both packages are installed."""

import json
import os
from datetime import UTC, datetime, timedelta
from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def checkout():
    return Path(os.environ["KCS_SOURCE"])


@pytest.fixture
def client(kcs_service):
    with kcs_service.connect() as client:
        yield client


@pytest.fixture
def wallet(client):
    return client.wallet()


@pytest.fixture
def intent(wallet):
    """For USD 80 in all, by a new agent key."""
    intent = json.loads(Path("intent.json").read_bytes())
    intent["agent"]["cnf"] = {"jkt": wallet.create_agent_key().unwrap().thumbprint}
    intent["constraints"]["expiresAt"] = (datetime.now(UTC) + timedelta(days=1)).isoformat()
    return intent


@pytest.fixture
def purchase(kcs_service, wallet, intent):
    """The arguments that spend USD 30 of that."""
    mandate = kcs_service.approve(wallet.issue_mandate(intent=intent)).value.token
    action = Path("action.json").read_bytes()
    return {"mandate": mandate, "action": action, "audience": "https://books.example"}


@pytest.fixture(scope="session")
def skip_aloud():
    def skip(reason):
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)(reason)

    return skip
