"""The pages. They are plain HTML and SVG, made on the server. Each module has the routes of one kind of page."""

from fastapi import APIRouter

from kneecast_services.web.pages import acknowledging, fleet, groups, models, pack, plans

router = APIRouter(include_in_schema=False)
for _module in (fleet, acknowledging, pack, groups, plans, models):
    router.include_router(_module.router)
