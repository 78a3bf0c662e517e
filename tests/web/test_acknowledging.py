"""The server's only write."""

import html
import re
import shlex

import psycopg
import pytest

from kneecast_services.cli.app import main
from tests.web.depot import OUR_PAGE, RACK, packs_in, text_of, visiting

LEAK = {"id": RACK, "kind": "pack", "cause": "self_discharge"}
DEAD = {"id": "dead", "kind": "cell", "cause": "end_of_life"}


def acknowledged(pages):
    return packs_in(pages.get("/?show=acknowledged"), "work")


@pytest.mark.parametrize("job", [LEAK, DEAD], ids=["finding", "state"])
def test_one_click_acknowledges_with_a_note_and_another_takes_it_back(pages, job):
    page = pages.post("/acknowledge", data=job | {"note": "<b>Tuesday", "back": "./?show=all"}, headers=OUR_PAGE)
    try:
        assert page.url.query == b"show=all"
        assert "Acknowledged: <b>Tuesday" in text_of(page, "packs")
        assert acknowledged(pages) == [job["id"]]
        assert job["id"] not in packs_in(pages.get("/?show=work"), "work")
        [alert] = pages.get("/api/v1/alerts", params={"q": job["id"], "open": True}).json()["items"]
        assert alert["acknowledged_note"] == "<b>Tuesday"
    finally:
        pages.post("/acknowledge", data=job | {"undo": "true"}, headers=OUR_PAGE).raise_for_status()
    assert acknowledged(pages) == []


@pytest.mark.parametrize(
    ("headers", "is_taken"),
    [
        ({}, False),
        ({"Origin": "null"}, False),
        ({"Origin": "http://shop.example"}, False),
        ({"Origin": "http://localhost:3000"}, False),
        ({"Origin": "http://localhost", "Sec-Fetch-Site": "same-site"}, False),
        ({"Origin": "https://behind-a-proxy.example", "Sec-Fetch-Site": "same-origin"}, True),
    ],
)
def test_it_is_taken_only_from_our_own_pages(own_depot, headers, is_taken):
    with visiting(own_depot) as pages:
        assert pages.post("/acknowledge", data=LEAK, headers=headers).status_code == (200 if is_taken else 403)
        assert acknowledged(pages) == [RACK] * is_taken


@pytest.mark.parametrize(
    ("wrong", "status", "cause"),
    [
        ({"cause": "imbalance", "note": "my words"}, 422, 'value="my words"'),
        ({"id": "nobody"}, 422, "no pack nobody"),
        ({"note": "x" * 1001}, 422, "at most 1,000"),
        ({"note": "x" * 60_000}, 413, "1,000 characters"),
        ({"back": "https://shop.example/"}, 422, "Back cannot be"),
        ({"id": ""}, 422, "Id is missing"),
    ],
)
def test_a_wrong_one_changes_nothing_and_says_why(own_depot, wrong, status, cause):
    with visiting(own_depot) as pages:
        answer = pages.post("/acknowledge", data=LEAK | wrong, headers=OUR_PAGE)
        assert (answer.status_code, cause in answer.text, acknowledged(pages)) == (status, True, [])


def check_that_it_only_reads(pages):
    page = pages.get("/")
    assert 'method="post"' not in page.text
    refusal = pages.post("/acknowledge", data=LEAK, headers=OUR_PAGE)
    assert (refusal.status_code, "kneecast alerts acknowledge" in refusal.text) == (403, True)
    return [html.unescape(one) for one in re.findall(r"<code>kneecast (alerts acknowledge .*?)</code>", page.text)]


def test_a_read_only_file_gets_commands_that_do_the_same(own_depot, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr("os.access", lambda *_: False)  # root may write to any file
        with visiting(own_depot) as pages:
            commands = check_that_it_only_reads(pages)
    for command in commands[:2]:
        with pytest.raises(SystemExit, match="0"):
            main([*shlex.split(command), "--store", own_depot])
    with visiting(own_depot) as pages:
        assert acknowledged(pages) == [RACK, "dead"]


def test_so_does_a_database_user_who_may_only_read(postgresql_depot):
    with psycopg.connect(postgresql_depot, autocommit=True) as connection:
        connection.execute(
            "CREATE ROLE reader_of_pages; GRANT SELECT ON ALL TABLES IN SCHEMA public TO reader_of_pages"
        )
    with visiting(f"{postgresql_depot}?options=-c%20role%3Dreader_of_pages") as pages:
        assert check_that_it_only_reads(pages)
