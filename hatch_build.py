"""Leaves numba out on musl, where it has no wheel. No environment marker can tell musl from glibc."""

from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface
from packaging.tags import platform_tags


class WithoutNumbaOnMusl(BuildHookInterface):
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        if any(tag.startswith("musllinux") for tag in platform_tags()):
            dependencies = self.metadata.core.dependencies
            dependencies[:] = [each for each in dependencies if not each.startswith("numba")]
