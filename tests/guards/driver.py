"""Sends the requests of a seed, each to an untouched world, and holds them to the laws.

A seed makes a world. A seed and a number make a request, whatever was sent before it, so that any
one request can be sent again alone.
"""

import json
import traceback
from contextlib import contextmanager
from dataclasses import dataclass
from random import Random
from urllib.parse import urlencode

from django.conf import settings
from django.contrib.messages.storage import default_storage
from django.core.handlers.base import BaseHandler
from django.db import connection, transaction
from django.test import Client, RequestFactory
from rest_framework.test import force_authenticate

from example_project.billing.models import Project
from tests.guards import admin_requests, api_requests
from tests.guards.billing_world import BillingWorld
from tests.guards.laws import broken_laws
from tests.guards.oracle import State, read_tables
from tests.guards.visitor import Request, Visitor

REQUESTS_PER_WORLD = 200
NO_CRASH = "no request ends in a server error"

WEIGHTS = api_requests.WEIGHTS | admin_requests.WEIGHTS
# A short run would miss the rarer kinds, so each world starts with a few that are taken in turn.
RARE_KINDS = [*admin_requests.WEIGHTS, api_requests.browse]
RARE_KINDS_PER_WORLD = 4
# These would hardly ever succeed if managers did not send more than their share.
KINDS_FOR_MANAGERS = {
    admin_requests.change_owner,
    api_requests.change_owner,
    api_requests.edit_policy,
    api_requests.read_policy,
}


@dataclass
class Response:
    status: int
    text: str  # the body, the headers, and the messages that the next page would show
    singles_out_a_row: bool = False

    def excerpt(self, marker):
        position = self.text.find(marker)
        return " ".join(self.text[max(0, position - 120) : position + 40].split())


@dataclass
class Outcome:
    seed: int
    number: int
    request: Request
    status: int
    changed_rows: bool
    broken_laws: list

    @property
    def succeeded(self):
        return self.changed_rows if self.request.is_write else self.status == 200

    def describe(self):
        lines = [f"SEED={self.seed}, request {self.number}: {self.request} -> {self.status}"]
        lines += [f"  Broken: {law}, but {how}" for law, how in self.broken_laws]
        return "\n".join(lines)


@contextmanager
def rolled_back():
    with transaction.atomic():
        yield
        transaction.set_rollback(True)


@contextmanager
def open_site(seed):
    with rolled_back():
        yield Site(seed)


class Site:
    """The example project, with all its middleware, over the world of one seed."""

    def __init__(self, seed):
        self.seed = seed
        self.world = BillingWorld(Random(seed))
        # The test client would copy each template's context, which takes longer than rendering it.
        self._handler = BaseHandler()
        self._handler.load_middleware()
        self._factory = RequestFactory()
        self._cookies = {None: ""}
        for name, user in self.world.users.items():
            client = Client()
            client.force_login(user)
            session_key = client.cookies[settings.SESSION_COOKIE_NAME].value
            self._cookies[name] = f"{settings.SESSION_COOKIE_NAME}={session_key}"
        self._before = State(self.world.policy, read_tables())  # signing in has changed the users
        self._managers = [
            user
            for user in self.world.users
            if any(map(self._before.rights(user).manages, self._before.refs(Project)))
        ]

    def make_request(self, number, make=None):
        """``make`` is the function for one kind of request. By default the number picks one."""
        random = Random(f"{self.seed} {number}")
        if make is None and number < RARE_KINDS_PER_WORLD:
            make = RARE_KINDS[(self.seed * RARE_KINDS_PER_WORLD + number) % len(RARE_KINDS)]
        elif make is None:
            (make,) = random.choices(list(WEIGHTS), list(WEIGHTS.values()))
        user = self._pick_user(random, make)
        request = make(Visitor(random, self._before, user))
        request.user = user
        request.kind = make.__name__
        return request

    def _pick_user(self, random, make):
        if random.random() < 0.01:
            return None
        users = list(self.world.users)
        if make in KINDS_FOR_MANAGERS and random.random() < 0.5:
            users = self._managers or users
        return random.choice(users)

    def send(self, number, make=None):
        request = self.make_request(number, make)
        before = after = self._before
        statements = []

        def note_statement(execute, sql, *arguments):
            statements.append(sql)
            return execute(sql, *arguments)

        with rolled_back():
            try:
                with connection.execute_wrapper(note_statement):
                    response = self._respond(request)
            except Exception:
                crash = (NO_CRASH, traceback.format_exc(limit=-6))
                return Outcome(self.seed, number, request, 500, False, [crash])
            if not all(sql.startswith(("SELECT", "WITH")) for sql in statements):
                tables = read_tables()
                if tables != before.tables:
                    after = State(self.world.policy, tables)

        broken = broken_laws(request, response, before, after)
        if response.status >= 500:
            broken.append((NO_CRASH, response.text))
        return Outcome(self.seed, number, request, response.status, after is not before, broken)

    def _respond(self, request):
        http_request = self._http_request(request)
        http_request._dont_enforce_csrf_checks = True
        response = self._handler.get_response(http_request)
        texts = [response.content.decode(), *response.headers.values()]
        texts += _messages_for_next_page(http_request, response)
        return Response(response.status_code, "\n".join(texts), _singles_out_a_row(response))

    def _http_request(self, request):
        path, body = request.path, ""
        content_type = "application/x-www-form-urlencoded"
        if request.method == "GET":
            path += f"?{urlencode(request.data)}"
        elif request.door == "api":
            body, content_type = json.dumps(request.data, default=str), "application/json"
        else:
            filled_in = {name: value for name, value in request.data.items() if value is not None}
            body = urlencode(filled_in, doseq=True)

        http_request = self._factory.generic(request.method, path, body, content_type)
        if request.wants_page:
            http_request.META["HTTP_ACCEPT"] = "text/html"
        if request.door == "admin":
            http_request.META["HTTP_COOKIE"] = self._cookies[request.user]
        elif request.user is not None:
            force_authenticate(http_request, self.world.users[request.user])
        return http_request


def _messages_for_next_page(http_request, response):
    """The request's own storage would also list those that the view took back."""
    next_request = RequestFactory().get("/")
    next_request.COOKIES = {name: cookie.value for name, cookie in response.cookies.items()}
    next_request.session = http_request.session
    return [str(message) for message in default_storage(next_request)]


def _singles_out_a_row(response):
    """Did a search or a filter leave just one row?"""
    if response.status_code != 200:
        return False
    if hasattr(response, "data"):
        return isinstance(response.data, list) and len(response.data) == 1
    changelist = (getattr(response, "context_data", None) or {}).get("cl")
    return changelist is not None and changelist.result_count == 1 < changelist.full_result_count
