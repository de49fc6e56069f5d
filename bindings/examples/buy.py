import json
from datetime import UTC, datetime, timedelta
from pathlib import Path

import kcs
from kcs.testing import Service

intent = json.loads(Path("intent.json").read_bytes())
intent["constraints"]["expiresAt"] = (datetime.now(UTC) + timedelta(days=1)).isoformat()

with Service() as service, kcs.Client.connect(service.config) as client:  # attests first
    wallet = client.wallet()
    intent["agent"]["cnf"] = {"jkt": wallet.create_agent_key().unwrap().thumbprint}

    mandate = wallet.issue_mandate(intent=intent)
    if not mandate.done:  # the owner must approve mandate.challenge; here, a simulated one
        mandate = mandate.resume(service.evidence(mandate))

    capability = wallet.mint_capability(
        mandate=mandate.unwrap().token,
        action=Path("action.json").read_bytes(),
        audience="https://books.example",
        request_id="order-1041",
    )
    print(capability.unwrap().token)
