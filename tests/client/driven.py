import asyncio

from bb_mq import AsyncClient


class Driven:
    """An `AsyncClient` behind the methods of a `Client`, so that one test serves both."""

    def __init__(self, folder, **options):
        self._client = AsyncClient.open(folder, **options)
        self._loop = asyncio.new_event_loop()
        self.manifest = self._client.manifest

    def __enter__(self):
        self._loop.run_until_complete(self._client.__aenter__())
        return self

    def __exit__(self, *error):
        self._loop.run_until_complete(self._client.__aexit__(*error))
        self._loop.close()

    def post(self, item):
        return self._loop.run_until_complete(self._client.post(item))

    def post_many(self, items):
        outcomes = self._client.post_many(items)
        try:
            while outcome := self._loop.run_until_complete(anext(outcomes, None)):
                yield outcome
        finally:
            self._loop.run_until_complete(outcomes.aclose())

    def close(self):
        """From inside a call, as another task would."""
        self._closing = self._loop.create_task(self._client.close())
