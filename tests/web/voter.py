"""A voter at a browser. Any script error, dialog or breach of policy fails the test."""

from typing import NamedTuple


class Verdict(NamedTuple):
    name: str
    title: str
    text: str
    details: str


class Voter:
    def __init__(self, page):
        self.page = page
        self.requests = []
        self._faults = []
        self._listeners = {
            "pageerror": lambda error: self._faults.append(error),
            "dialog": lambda dialog: (self._faults.append(dialog.message), dialog.dismiss()),
            "console": lambda message: self._heard(message),
            "request": lambda request: self.requests.append(request.url),
        }

    def __enter__(self):
        for event, listener in self._listeners.items():
            self.page.on(event, listener)
        return self

    def __exit__(self, *_):
        for event, listener in self._listeners.items():
            self.page.remove_listener(event, listener)
        self.page.unroute_all(behavior="ignoreErrors")
        assert not self._faults

    def _heard(self, message):
        of_the_network = message.text.startswith(("Failed to load resource", "Access to fetch"))
        if message.type == "error" and not of_the_network:
            self._faults.append(message.text)

    def open(self, url, hosts=None):
        if self.page.url.partition("#")[0].rstrip("/") == url.partition("#")[0].rstrip("/"):
            self.page.evaluate(
                "history.replaceState(null, '', '?left')"
            )  # or it is not loaded anew
        self.page.goto(url)
        if hosts:
            self.page.fill("#hosts", hosts)

    def ask(self, text):
        """Quicker than keys and clicks, which have a test of their own."""
        self.page.evaluate(
            """text => {
                document.getElementById("question").value = text;
                document.getElementById("form").requestSubmit();
            }""",
            text,
        )
        return self.verdict()

    def verdict(self):
        """`text` is what shows at first, and `details` what is folded away."""
        details = "node.querySelector('details')?.textContent ?? ''"
        fields = f"[node.dataset.verdict, node.firstChild.innerText, node.innerText, {details}]"
        return Verdict(*self._when("#result .verdict", fields))

    def download(self, row=0):
        """The bytes that the button in this row of the answer saves."""
        with self.page.expect_download() as download:
            self.page.locator(".items button").nth(row).click()
        return download.value.path().read_bytes()

    def periods(self, count):
        """The cells of the table of periods, once it has so many rows."""
        rows = "[...node.parentNode.rows].map(row => [...row.cells].map(c => c.innerText.trim()))"
        return self._when(f"#periods tbody tr:nth-child({count})", rows)

    def _when(self, selector, expression):
        return self.page.evaluate(
            f"""async selector => {{
                const end = performance.now() + 30000;
                let node;
                while (!(node = document.querySelector(selector))) {{
                    if (performance.now() > end) throw new Error(`no ${{selector}}`);
                    await new Promise(resume => setTimeout(resume, 5));
                }}
                return {expression};
            }}""",
            selector,
        )
