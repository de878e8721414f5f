"""Drives Chromium through its DevTools pipe, with real keys, clicks, touches and printing.

Each call returns once the browser has answered it, so no test waits for a fixed time.
"""

import base64
import json
import os
import select
import shutil
import subprocess

FLAGS = [
    "--headless",
    "--remote-debugging-pipe",
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    *(["--no-sandbox"] if hasattr(os, "geteuid") and os.geteuid() == 0 else []),
]
PATIENCE = 120
PRELUDE = """
const faults = [];
addEventListener("error", (event) => faults.push(event.message));
addEventListener("unhandledrejection", (event) => faults.push(String(event.reason)));
addEventListener("securitypolicyviolation", (event) => faults.push(event.blockedURI));
const all = (query) => [...document.querySelectorAll(query)];
const frame = () => new Promise(requestAnimationFrame);
const painted = () => frame().then(frame);
"""


def find_browser():
    names = ("chromium", "chromium-browser", "google-chrome") * (os.name == "posix")
    return next(filter(None, map(shutil.which, names)), None)


class Chromium:
    def __init__(self, program, profile):
        # The browser reads commands from descriptor 3 and answers on 4.
        shell = ["sh", "-c", 'exec "$@" 3<&0 4>&1 </dev/null >/dev/null 2>&1', "sh"]
        command = [*shell, program, *FLAGS, f"--user-data-dir={profile}", "about:blank"]
        self.process = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
        self.count, self.unread = 0, b""

    def call(self, method, session=None, **params):
        self.count += 1
        message = {"id": self.count, "method": method, "params": params}
        message |= {"sessionId": session} if session else {}
        self.process.stdin.write(json.dumps(message).encode() + b"\0")
        self.process.stdin.flush()
        while (answer := self._read()).get("id") != self.count:
            pass
        assert "error" not in answer, answer
        return answer["result"]

    def _read(self):
        while b"\0" not in self.unread:
            assert select.select([self.process.stdout], [], [], PATIENCE)[0], "no answer"
            chunk = os.read(self.process.stdout.fileno(), 1 << 20)
            assert chunk, "the browser has ended"
            self.unread += chunk
        message, _, self.unread = self.unread.partition(b"\0")
        return json.loads(message)

    def open(self, path, width, touch):
        return Tab(self, path, width, touch)

    def close(self):
        with self.process:
            try:
                self.call("Browser.close")
                self.process.wait(PATIENCE)
            finally:
                self.process.kill()


class Tab:
    def __init__(self, browser, path, width, touch):
        self.browser, self.touch = browser, touch
        self.target = browser.call("Target.createTarget", url="about:blank")["targetId"]
        attached = browser.call("Target.attachToTarget", targetId=self.target, flatten=True)
        self.session = attached["sessionId"]
        self.call("Page.enable")
        self.call("Page.addScriptToEvaluateOnNewDocument", source=PRELUDE)
        self.call("Emulation.setFocusEmulationEnabled", enabled=True)
        self.call("Emulation.setTouchEmulationEnabled", enabled=touch, maxTouchPoints=2)
        self._size(width)
        self.call("Page.navigate", url=path.as_uri())
        self("new Promise((done) => document.readyState === 'complete' ? done() : onload = done)")

    def call(self, method, **params):
        return self.browser.call(method, self.session, **params)

    def __call__(self, code):
        """The value of some JavaScript."""
        done = self.call("Runtime.evaluate", expression=code, awaitPromise=True, returnByValue=True)
        assert "exceptionDetails" not in done, done
        return done["result"].get("value")

    def close(self):
        faults = self("faults")
        self.browser.call("Target.closeTarget", targetId=self.target)
        return faults

    def texts(self, query):
        """The texts of those matching elements that can be seen."""
        return self(f"all({query!r}).filter((x) => x.checkVisibility()).map((x) => x.textContent)")

    def text(self, query):
        return "".join(self.texts(query))

    def rows(self, query):
        return self(
            f"all({query + ' tbody tr'!r}).map((x) => [...x.cells].map((y) => y.textContent))"
        )

    def facts(self):
        return dict(zip(self.texts("#facts dt"), self.texts("#facts dd"), strict=True))

    def _size(self, width):
        size = {"width": width, "height": 850, "deviceScaleFactor": 1, "mobile": self.touch}
        self.call("Emulation.setDeviceMetricsOverride", **size)

    def resize(self, width):
        self._size(width)
        self(f"(async () => {{ do await painted(); while (innerWidth !== {width}); }})()")

    def corner(self, query):
        """Scroll an element into view, and give the top left corner of its first line."""
        self(f"all({query!r})[0].scrollIntoView({{block: 'center'}}), painted()")
        return self(f"(({{x, y}}) => [x, y])(all({query!r})[0].getClientRects()[0])")

    def click(self, query, at=(3, 8), times=1):
        x, y = (a + b for a, b in zip(self.corner(query), at, strict=True))
        for count in range(1, times + 1):
            for kind in ("mousePressed", "mouseReleased"):
                event = {"type": kind, "x": x, "y": y, "button": "left", "clickCount": count}
                self.call("Input.dispatchMouseEvent", **event)

    def press(self, *keys):
        for key in keys:
            code = {"Enter": 13, "Tab": 9}.get(key, 0)
            event = {"key": key, "windowsVirtualKeyCode": code, "text": "\r" * (key == "Enter")}
            self.call("Input.dispatchKeyEvent", type="keyDown", **event)
            self.call("Input.dispatchKeyEvent", type="keyUp", key=key, windowsVirtualKeyCode=code)

    def search(self, text):
        self("all('#find')[0].focus(), all('#find')[0].select()")
        self.call("Input.insertText", text=text)

    def set(self, name, value, kind="input"):
        self(f"byId({name!r}).value = {value!r}; byId({name!r}).dispatchEvent(new Event({kind!r}))")

    def fingers(self, *moments):
        """Touch the map. Each moment lists the (x, y) of the fingers, from the map's corner."""
        left, top = self.corner("#map")
        for k, points in enumerate([*moments, []]):
            kind = "touchEnd" if not points else "touchMove" if k else "touchStart"
            touches = [{"id": n, "x": left + x, "y": top + y} for n, (x, y) in enumerate(points)]
            self.call("Input.dispatchTouchEvent", type=kind, touchPoints=touches)
        self("painted()")

    def pixel(self, node):
        """The colour at a node's centre, on the white of the page."""
        spot = f"picture.xs[{node}], picture.ys[{node}]"
        *colour, alpha = self(f"[...picture.pen.getImageData({spot}, 1, 1).data]")
        return [round(255 - alpha / 255 * (255 - level)) for level in colour]

    def printed(self):
        """The page as an A4 PDF, without background graphics."""
        paper = {"paperWidth": 8.27, "paperHeight": 11.69, "printBackground": False}
        return base64.b64decode(self.call("Page.printToPDF", **paper)["data"])
