"""What every route may ask of the application."""

from typing import Annotated

from fastapi import Depends, Request

from kneecast_services.settings import Settings
from kneecast_services.store import Store


async def _store(request: Request) -> Store:
    store: Store = request.app.state.store
    return store


async def _settings(request: Request) -> Settings:
    settings: Settings = request.app.state.settings
    return settings


TheStore = Annotated[Store, Depends(_store)]
TheSettings = Annotated[Settings, Depends(_settings)]
