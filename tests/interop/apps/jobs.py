"""The work that the Celery and RQ workers import."""

import os

from celery import Celery


def add(left: int, right: int) -> int:
    return left + right


def total(numbers: list[int]) -> int:
    return sum(numbers)


def fail() -> None:
    raise ValueError("on purpose")


def celery_app(url: str) -> Celery:
    app = Celery("jobs", broker=url, backend=url)
    for function in (add, total, fail):
        app.task(function, name=function.__name__)
    return app


if __name__ == "__main__":
    arguments = ["worker", "--concurrency=2", "--loglevel=INFO"]
    celery_app(os.environ["BROKER_URL"]).worker_main(arguments)
