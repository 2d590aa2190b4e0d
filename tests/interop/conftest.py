"""Fixtures. Every process that a test starts through them is killed when it ends."""

from collections.abc import Iterator
from pathlib import Path

import pytest

pytest.register_assert_rewrite("support")

from support import Kind, Lab, Server  # noqa: E402


def pytest_addoption(parser: pytest.Parser) -> None:
    parser.addoption("--full", action="store_true", help="run the long form of each test")
    parser.addoption("--seed", type=int, default=1, help="the seed of generated commands")


@pytest.fixture
def full(request: pytest.FixtureRequest) -> bool:
    """Whether to run the long form of a test, not the one for CI."""
    return request.config.getoption("full")


@pytest.fixture
def seed(request: pytest.FixtureRequest) -> int:
    return request.config.getoption("seed")


@pytest.fixture
def lab(tmp_path: Path) -> Iterator[Lab]:
    with Lab(tmp_path) as lab:
        yield lab


@pytest.fixture
def skerry(lab: Lab) -> Server:
    return lab.start(Kind.SKERRY)


@pytest.fixture
def redis7(lab: Lab) -> Server:
    return lab.start(Kind.REDIS)


@pytest.fixture
def redis8(lab: Lab) -> Server:
    return lab.start(Kind.REDIS_8)


@pytest.fixture
def valkey(lab: Lab) -> Server:
    return lab.start(Kind.VALKEY)
