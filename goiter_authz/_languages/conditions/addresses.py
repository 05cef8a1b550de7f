"""IP addresses and networks.

An IPv4 address that is mapped into IPv6, such as ``::ffff:10.0.0.1``, counts as that IPv4 address,
since a server that listens on both versions reports its IPv4 clients so.
"""

from functools import lru_cache
from ipaddress import IPv4Address, IPv4Network, IPv6Address, IPv6Network, ip_address, ip_network
from typing import TypeAlias

from goiter_authz._languages.conditions.value_types import ConditionError, ValueType
from goiter_authz._languages.written_values import brief

Address: TypeAlias = IPv4Address | IPv6Address

_MAPPED_PREFIX_LENGTH = 96


def _to_address(value: object) -> Address:
    if not isinstance(value, str | IPv4Address | IPv6Address):
        raise TypeError  # ip_address() would take a number
    address = ip_address(str(value))
    if isinstance(address, IPv4Address):
        return address
    # Going through the number drops a zone, as in fe80::1%eth0.
    return address.ipv4_mapped or IPv6Address(int(address))


ADDRESS = ValueType("an IP address", (), (), _to_address, ordered=False)


def canonical_network(value: object) -> str:
    """A rule's literal network, in the spelling that is stored."""
    try:
        network = ip_network(str(value), strict=False)
    except ValueError:
        network = None
    if network is None or not isinstance(value, str | IPv4Network | IPv6Network):
        raise ConditionError(f"{brief(value)} is not a network such as 192.168.0.0/24")
    written_address = str(value).partition("/")[0]
    if int(ip_address(written_address)) != int(network.network_address):
        raise ConditionError(f"{value} has host bits set. Write {network}, or the address alone")

    start = _to_address(network.network_address)
    if start.version != network.version:
        return f"{start}/{network.prefixlen - _MAPPED_PREFIX_LENGTH}"
    return f"{start}/{network.prefixlen}"


@lru_cache(maxsize=256)
def networks_around(address: Address) -> frozenset[str]:
    """Every network that holds the address, in each of its usual spellings.

    There are few enough to compare a text column with them all, which any database can do.
    """
    spellings = set(_spellings(address))  # an address alone is a network of one
    for host_bits in range(address.max_prefixlen + 1):
        start = type(address)(int(address) >> host_bits << host_bits)
        length = address.max_prefixlen - host_bits
        spellings.update(f"{text}/{length}" for text in _spellings(start))
        if isinstance(start, IPv4Address):
            mapped_length = length + _MAPPED_PREFIX_LENGTH
            spellings.update(f"{text}/{mapped_length}" for text in _mapped_spellings(start))
    if isinstance(address, IPv4Address):
        spellings.update(_mapped_spellings(address))
    return frozenset(spellings)


def _spellings(address: Address) -> set[str]:
    short, full = address.compressed, address.exploded
    return {short, full, short.upper(), full.upper()}


def _mapped_spellings(address: IPv4Address) -> set[str]:
    high, low = divmod(int(address), 2**16)
    dotted, hexadecimal = f"::ffff:{address}", f"::ffff:{high:x}:{low:x}"
    return {dotted, hexadecimal, dotted.upper(), hexadecimal.upper()}
