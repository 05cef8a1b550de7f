"""Headers, tokens and the registry. None of these tests may touch the database."""

import json
import sys
import time
import traceback

import jwt
import pytest
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import ec, ed25519, rsa
from django.contrib.sessions.backends.signed_cookies import SessionStore
from django.core.cache.backends.locmem import LocMemCache
from hypothesis import given, settings
from hypothesis import strategies as st

from goiter_authz.authz import PolicyError
from goiter_authz.operators import (
    InvalidToken,
    RoleRegistry,
    Verifier,
    build_header,
    parse_header,
)
from tests.helpers import (
    OTHER_SIGNING_KEY,
    ROLE_REGISTRY,
    SIGNING_KEY,
    TOKEN_NAMES,
    make_fetcher,
    outside_cases,
)


def verifier(**changes):
    return Verifier(ROLE_REGISTRY, **{"keys": {"k1": SIGNING_KEY}} | TOKEN_NAMES | changes)


def signed(key=SIGNING_KEY, algorithm="HS256", headers=(), **changes):
    now = int(time.time())
    claims = {
        "iss": "panel",
        "aud": "billing",
        "sub": "op",
        "iat": now,
        "exp": now + 99,
        "roles": [],
    }
    claims = {name: value for name, value in (claims | changes).items() if value is not None}
    headers = {"typ": "operator+jwt", "kid": "k1", **dict(headers)}
    return jwt.PyJWS().encode(json.dumps(claims).encode(), key, algorithm, headers)


def parsed(header):
    try:
        return parse_header(header)
    except InvalidToken:
        return None


def test_every_outside_form_of_the_header():
    for case in json.loads(outside_cases("authorization_headers.json").read_text()):
        assert parsed(case["header"]) == case["expect"], case


PIECES = ["Token ", "token", "operator-token", "=", '"', "\\", ",", ";", " ", "\t", "a", "\n", "é"]


@settings(max_examples=500)
@given(st.text() | st.lists(st.sampled_from(PIECES)).map(lambda parts: "Token " + "".join(parts)))
def test_any_header_parses_or_is_refused(header):
    found = parsed(header)
    assert found is None or found["token"]


@settings(max_examples=300)
@given(*[st.text(st.characters(min_codepoint=32, max_codepoint=126), min_size=1)] * 2)
def test_a_built_header_parses_back(token, operator):
    assert parse_header(build_header(token)) == {"token": token}
    assert parse_header(build_header(token, operator)) == {
        "token": token,
        "operator-token": operator,
    }


def test_a_header_is_one_line_of_bounded_length():
    assert parsed("Token " + "a" * 8186) and not parsed("Token " + "a" * 8187)
    for token in ("a\r\nX: y", "", "a" * 9000, None):
        with pytest.raises(InvalidToken):
            build_header(token)


def test_an_operator_holds_what_their_roles_include_and_an_unknown_role_nothing(caplog):
    operator = verifier().verify(make_fetcher().fetch("op-7", ["support_lead", "wizard"]))
    assert (operator.subject, operator.service) == ("op-7", "panel")
    words = ("bypass_restrictions", "contracts.cancel", "wizard", "*")
    assert [operator.permits(word) for word in words] == [True, True, False, False]
    assert "wizard" in caplog.text


@pytest.mark.parametrize(
    ("token", "cause"),
    [
        (lambda: signed(exp=int(time.time()) - 60), "expired"),
        (lambda: signed(iat=int(time.time()) + 60), "not valid yet"),
        (lambda: signed(OTHER_SIGNING_KEY), "wrong signature"),
        (lambda: signed(aud="other"), "another audience"),
        (lambda: signed(iss="pan"), "another issuer"),
        (lambda: signed(headers={"typ": "JWT"}), "not of the type"),
        (lambda: signed(headers={"kid": "../k2"}), "unknown key"),
        (lambda: signed(algorithm="HS512"), "another algorithm"),
        (lambda: signed(None, "none"), "unsigned"),
        *(
            (lambda c=c: signed(**{c: None}), f"lacks the claim {c}")
            for c in ("exp", "iss", "aud", "sub", "roles")
        ),
        (lambda: signed(roles="support"), "malformed"),
        (lambda: signed(roles=[["support"]]), "malformed"),
        (lambda: signed(sub="a\nb"), "malformed"),
        (lambda: signed(exp=float("inf")), "malformed"),
        (lambda: signed(exp="99999999999"), "malformed"),
        (lambda: signed()[:40], "malformed"),
        (lambda: "é.\ud800.x", "malformed"),
    ],
)
def test_a_bad_token_is_refused_with_its_cause_and_never_quoted(token, cause, caplog):
    text = token()
    with pytest.raises(InvalidToken, match=cause) as error:
        verifier().verify(text)
    told = "".join(traceback.format_exception(error.value)) + caplog.text
    assert text[:30] not in told and SIGNING_KEY not in told


def test_a_small_difference_between_clocks_is_forgiven():
    token = signed(exp=int(time.time()) - 3)
    assert verifier().verify(token).subject == "op"
    with pytest.raises(InvalidToken):
        verifier(leeway=0).verify(token)


@pytest.mark.parametrize(
    ("algorithm", "make"),
    [
        ("EdDSA", ed25519.Ed25519PrivateKey.generate),
        ("ES256", lambda: ec.generate_private_key(ec.SECP256R1())),
        ("RS256", lambda: rsa.generate_private_key(65537, 2048)),
    ],
)
def test_keys_rotate_and_each_keeps_its_algorithm(algorithm, make):
    private = make()
    pem = serialization.Encoding.PEM, serialization.PublicFormat.SubjectPublicKeyInfo
    public = private.public_key().public_bytes(*pem)
    both = verifier(
        keys={"k1": SIGNING_KEY, "k2": public}, algorithm={"k1": "HS256", "k2": algorithm}
    )
    for each in (make_fetcher(), make_fetcher(key=private, kid="k2", algorithm=algorithm)):
        assert both.verify(each.fetch(7, [])).subject == "7"
    shared = {"kid": "k2", "algorithm": algorithm, "store": {}}
    assert make_fetcher(key=make(), **shared).fetch(7, []) != make_fetcher(
        key=private, **shared
    ).fetch(7, [])
    with pytest.raises(InvalidToken, match="another algorithm"):
        both.verify(signed(headers={"kid": "k2"}))
    with pytest.raises(ValueError, match="not one for HS256"):
        verifier(keys={"k1": public})


@pytest.mark.parametrize(
    ("key", "algorithm"), [("short", "HS256"), (SIGNING_KEY[:32], "HS512"), (None, "none")]
)
def test_a_weak_key_is_refused_at_both_ends(key, algorithm):
    with pytest.raises(ValueError, match=algorithm):
        make_fetcher(key=key, algorithm=algorithm)
    with pytest.raises(ValueError, match=algorithm):
        verifier(keys={"k1": key}, algorithm=algorithm)


@pytest.mark.parametrize("make", [dict, SessionStore, lambda: LocMemCache("tokens", {})])
def test_a_token_is_reused_until_it_no_longer_fits(make, monkeypatch):
    store, start = make(), time.time()

    def fetch(after, operator="op", roles=("a", "b"), **changes):
        monkeypatch.setattr(time, "time", lambda: start + after)
        return make_fetcher(store=store, **changes).fetch(operator, roles)

    first = fetch(0)
    others = [
        fetch(5, "other"),
        fetch(5, audience="x"),
        fetch(5, key=OTHER_SIGNING_KEY),
        fetch(5, kid="k2"),
    ]
    assert fetch(700, roles=["b", "a"]) == first
    assert len({first, *others, fetch(730), fetch(730, roles=["a"])}) == 7


def test_the_header_does_not_grow_with_the_permissions():
    roles = {
        f"department_role_{n}": [f"app.permission_{n}_{m}" for m in range(100)] for n in range(5)
    }
    token = make_fetcher().fetch("operator-1234567", roles)
    assert len(build_header("s" * 64, token)) < 600
    found = Verifier(RoleRegistry(roles), keys={"k1": SIGNING_KEY}, **TOKEN_NAMES).verify(token)
    assert len(found.permissions) == 500


def test_a_registry_comes_from_a_folder_or_a_package(write_file, tmp_path, monkeypatch):
    write_file("roles:\r\n  no: [read]\r\n".encode("utf-16"), "base.yaml")
    write_file('{"roles": {"lead": {"includes": "no",},}} // as people save it', "more.json")
    write_file("", "__init__.py")
    monkeypatch.syspath_prepend(tmp_path.parent)
    assert RoleRegistry.load(tmp_path).permissions(["lead"]) == {"view"}
    assert RoleRegistry.from_package(tmp_path.name, "base.yaml").permissions(["no"]) == {"view"}
    del sys.modules[tmp_path.name]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("roles: {a: {includes: [b]}, b: {includes: [a]}}", r"role '[ab]'.*cycle"),
        ("roles: {a: {includes: [suport]}, support: []}", "role 'a'.*Did you mean 'support'"),
        ("roles: {a: {permisions: [x]}}", "role 'a'.*Did you mean 'permissions'"),
        ("roles: {a: {scope: 'billing.Account:1'}}", "role 'a'.*no scope"),
        ("roles: {a: [x], a: [y]}", ".*given twice"),
        ("[]", ".*no role"),
    ],
)
def test_a_bad_registry_names_the_file_and_the_role(write_file, text, words):
    with pytest.raises(PolicyError, match=rf"roles\.yaml: {words}"):
        RoleRegistry.load(write_file(text, "roles.yaml"))
