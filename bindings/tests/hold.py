"""Usage: hold.py PLATFORM POLICY. Starts two services as nobody, and waits to be killed."""

import json
import os
import sys
from concurrent.futures import ThreadPoolExecutor

from kcs.testing import Service

if os.getuid() == 0:
    os.setgroups([])
    os.setgid(65534)
    os.setuid(65534)

options = [{"platform": sys.argv[1]}, {"policy": sys.argv[2]}]
with ThreadPoolExecutor() as threads:
    services = list(threads.map(lambda it: Service(**it), options))
print(json.dumps([str(service.config) for service in services]), flush=True)
sys.stdin.read()
