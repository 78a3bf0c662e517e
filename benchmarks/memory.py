"""How much memory this process has used."""

import re
import resource
from pathlib import Path


def peak_mb():
    """Linux's rusage inherits the parent's peak, so its own count is preferred."""
    status = Path("/proc/self/status")
    if status.exists():
        return int(re.search(r"VmHWM:\s*(\d+)", status.read_text())[1]) * 1024 / 1e6
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
