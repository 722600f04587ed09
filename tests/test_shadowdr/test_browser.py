"""The explorer, formulas and progress bar in a JupyterLab on the loopback address, under headless Chromium.

The tests share one kernel, and wait for what they expect to see, so a slow machine only makes them slow.
"""

import contextlib
import os
import re
import secrets
import shutil
import socket
import statistics
import subprocess
import sys
import time
from pathlib import Path

import pytest

pytestmark = pytest.mark.browser
PATIENCE = 180_000  # milliseconds
CANVAS = ".jupyter-matplotlib-canvas-div canvas"
OWN_METHODS = """class Damped(sd.Flow):
    lam: float
    beta: float
    def equation(self, A, B, x, y, dx, dy):
        return dx + self.beta * dy, A.resolvent(x - y, self.lam) - x
class Pushed(sd.Scheme):
    lam: float
    push: float = -0.1
    times: int = 2
    def step(self, A, B, x, x_prev):
        return A.resolvent(x - self.lam * B(self.times * x - x_prev) + self.push * (x - x_prev), self.lam)
flow = Damped(lam=0.3, beta=1.5)
schemes = {"derived": sd.discretize(flow, h=0.5), "$5 <i>or</i> $6": Pushed(0.2)}
own = sd.explore(sd.problems.box(), flow=flow, schemes=schemes)
own"""
# Whether the canvas has no transparent pixel, and has coloured curves in both halves.
IS_DRAWN = """selector => {
    const canvas = document.querySelector(selector);
    if (!canvas?.width) return false;
    const pixels = canvas.getContext('2d').getImageData(0, 0, canvas.width, 0.7 * canvas.height).data;
    const coloured = [0, 0];
    for (let i = 0; i < pixels.length; i += 4) {
        if (pixels[i + 3] < 255) return false;
        const half = Math.floor(2 * (i / 4 % canvas.width) / canvas.width);
        if (Math.abs(pixels[i] - pixels[i + 2]) > 60) coloured[half]++;
    }
    return Math.min(...coloured) > 100;
}"""
# Make each picture take this many milliseconds longer to load, as it may on a busy machine. One that is
# replaced in that time never loads.
DELAY_PICTURES = """delay => {
    function set(loaded) {
        this.addEventListener('load', () => {
            const src = this.src;
            setTimeout(() => this.src === src && loaded(), delay);
        });
    }
    Object.defineProperty(HTMLImageElement.prototype, 'onload', {set, configurable: true});
}"""
# Press a key on a slider. Gives the milliseconds until the picture differs, or null if it never does.
PRESS = """async ([selector, index, key, patience]) => {
    const canvas = document.querySelector(selector);
    const picture = () => canvas.getContext('2d').getImageData(0, 0, canvas.width, canvas.height).data;
    const before = new Uint32Array(picture().buffer);
    const began = performance.now();
    const handle = document.querySelectorAll('.noUi-handle')[index];
    handle.dispatchEvent(new KeyboardEvent('keydown', {key, bubbles: true}));
    while (performance.now() - began < patience) {
        await new Promise(done => setTimeout(done, 8));
        const now = new Uint32Array(picture().buffer);
        if (now.some((pixel, i) => pixel !== before[i])) return performance.now() - began;
    }
    return null;
}"""


def expect(locator):
    from playwright import sync_api

    sync_api.expect.set_options(timeout=PATIENCE)
    return sync_api.expect(locator)


def is_listening(port):
    with socket.socket() as client:
        return client.connect_ex(("127.0.0.1", port)) == 0


@pytest.fixture(scope="module")
def address(tmp_path_factory):
    """That of a notebook with two empty cells, in a new JupyterLab."""
    import nbformat

    folder = tmp_path_factory.mktemp("lab")
    notebook = nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell() for _ in range(2)])
    notebook.metadata.kernelspec = dict(name="python3", display_name="Python 3")
    nbformat.write(notebook, folder / "explore.ipynb")
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    options = [
        f"--port={port}",
        "--ip=127.0.0.1",
        "--no-browser",
        "--allow-root",
        "--ServerApp.port_retries=0",
        "--LabApp.news_url=None",
        "--LabApp.check_for_updates_class=jupyterlab.NeverCheckForUpdate",
        "--LabApp.extension_manager=readonly",
    ]
    env = os.environ | {f"JUPYTER_{part}_DIR": str(folder / part) for part in ("CONFIG", "DATA", "RUNTIME")}
    env["IPYTHONDIR"] = str(folder / "ipython")
    env["JUPYTER_TOKEN"] = secrets.token_hex()
    env["PATH"] = f"{Path(sys.executable).parent}{os.pathsep}{env['PATH']}"
    env.pop("MPLBACKEND", None)
    command = [sys.executable, "-m", "jupyterlab", *options]
    with subprocess.Popen(command, cwd=folder, env=env, stderr=subprocess.DEVNULL) as server:
        try:
            deadline = time.monotonic() + PATIENCE / 1000
            while not is_listening(port):
                assert server.poll() is None, "JupyterLab has stopped."
                assert time.monotonic() < deadline, "JupyterLab does not answer."
                time.sleep(0.1)
            yield f"http://127.0.0.1:{port}/lab/tree/explore.ipynb?token={env['JUPYTER_TOKEN']}"
        finally:
            server.terminate()


@pytest.fixture(scope="module")
def page(address):
    from playwright.sync_api import sync_playwright

    chromium = os.environ.get("CHROMIUM") or shutil.which("chromium") or shutil.which("chromium-browser")
    assert chromium, "Install Chromium, or set CHROMIUM to its path."
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=chromium)
        page = browser.new_page(viewport=dict(width=1024, height=1700))
        page.set_default_timeout(PATIENCE)
        page.goto(address)
        expect(page.get_by_text("Python 3 (ipykernel) | Idle")).to_be_visible()
        run(page, "import matplotlib.pyplot as plt, shadowdr as sd")
        yield page


def start(page, code, index=0):
    """Put the code in a cell and start it. Gives the cell."""
    cell = page.locator(".jp-Notebook .jp-CodeCell").nth(index)
    cell.locator(".cm-content").fill(code)
    page.keyboard.press("Control+Enter")
    return cell


def run(page, code, index=0):
    """Run the code in a cell, to its end. Gives the cell's output."""
    prompt = page.locator(".jp-Notebook .jp-InputPrompt").nth(index)
    before = re.escape(prompt.text_content())
    cell = start(page, code, index)
    expect(prompt).to_have_text(re.compile(rf"^(?!{before}$)\[\d+\]:"))
    return cell.locator(".jp-OutputArea")


def printed(page, expression):
    """What the kernel prints for an expression, asked in the second cell."""
    return run(page, f"print({expression})", 1).locator("pre").text_content().strip()


def wait_for_picture(page):
    page.wait_for_function(IS_DRAWN, arg=CANVAS, polling=100)


def open_box(page):
    output = run(page, "explorer = sd.explore(sd.problems.box())\nexplorer")
    wait_for_picture(page)
    return output


def press(page, slider, key):
    milliseconds = page.evaluate(PRESS, [CANVAS, slider, key, PATIENCE])
    assert milliseconds is not None, "The picture did not change."
    return milliseconds


def photograph(output, name):
    output.locator(".jp-OutputArea-output").first.screenshot(path=f"figures/{name}.png")


@contextlib.contextmanager
def busy_processors():
    """Keep processors busy, with programs that end by themselves if the tests are killed."""
    spin = "import os\nparent = os.getppid()\nwhile os.getppid() == parent: pass"
    with contextlib.ExitStack() as stack:
        for _ in range(min(os.cpu_count(), 4)):
            process = stack.enter_context(subprocess.Popen([sys.executable, "-c", spin]))
            stack.callback(process.kill)
        yield


@contextlib.contextmanager
def slow_pictures(page, delay):
    if delay:
        page.evaluate(DELAY_PICTURES, delay)
    try:
        yield
    finally:
        page.evaluate("delete HTMLImageElement.prototype.onload")


@pytest.mark.parametrize("delay", [0, 1500])
def test_it_draws_each_time_that_it_opens_on_a_busy_machine(page, delay):
    with busy_processors(), slow_pictures(page, delay):
        for _ in range(3):
            run(page, "sd.explore(sd.problems.box())")
            wait_for_picture(page)
            run(page, "pass", 1)  # time for any later frame to spoil it
            wait_for_picture(page)


def test_a_value_between_two_stops_stays_as_it_was_set(page):
    output = open_box(page)
    handle = output.locator(".noUi-handle").first
    before = handle.get_attribute("aria-valuetext")
    run(page, "explorer.lam.value = 1 / 3", 1)
    expect(handle).not_to_have_attribute("aria-valuetext", before)
    # The kernel hears of this click after anything that the slider had to say.
    output.get_by_label("DR", exact=True).click()
    expect(output.get_by_text(re.compile("^DR: ", re.M))).to_have_count(0)
    assert printed(page, "explorer.lam.value") == repr(1 / 3)
    assert printed(page, "explorer.comparison().flow.method.lam") == repr(1 / 3)

    box = output.get_by_role("textbox").first
    expect(box).to_have_value("1/3")
    box.fill("5/14")
    box.press("Enter")
    expect(output.get_by_text("past the theorem")).to_be_visible()
    assert printed(page, "explorer.lam.value") == repr(5 / 14)


def test_it_fits_in_a_window_of_1024_pixels(page):
    output = open_box(page)
    photograph(output, "explorer")
    area = output.locator(".jp-OutputArea-output").bounding_box()
    parts = output.locator("canvas, button, input, label, .noUi-base")
    right = parts.evaluate_all("parts => Math.max(...parts.map(p => p.getBoundingClientRect().right))")
    assert right <= area["x"] + area["width"]


def test_keys_drags_and_clicks(page):
    output = open_box(page)
    moves = [(0, "ArrowLeft")] * 10 + [(1, "ArrowLeft")] * 5 + [(1, "ArrowRight")] * 5
    times = []
    for slider, key in moves:
        times.append(press(page, slider, key))
        page.wait_for_timeout(100)
    print(f"\nfrom control to picture: median {statistics.median(times):.0f} ms, most {max(times):.0f} ms")
    expect(output.get_by_role("textbox").first).to_have_value("0.2")

    mark = output.locator(".shadowdr-bound").bounding_box()
    track = output.locator(".noUi-base").first.bounding_box()
    assert mark["x"] + 1 == pytest.approx(track["x"] + track["width"] * (1 / 3 - 0.01) / 1.19, abs=3)

    output.locator(".noUi-handle").first.hover()
    page.mouse.down()
    page.mouse.move(track["x"] + track["width"], track["y"], steps=20)
    page.mouse.up()
    expect(output.get_by_text("lam=1.2 ")).to_be_visible()
    wait_for_picture(page)
    photograph(output, "explorer_diverging")

    report = output.get_by_text("shadow flow: ")
    before = report.text_content()
    output.locator(CANVAS).last.click(position=dict(x=80, y=180))
    expect(report).not_to_have_text(before)
    assert float(printed(page, "explorer.comparison().flow.x[0, 0]")) < 0
    output.get_by_role("button", name="reset the start").click()
    expect(report).to_have_text(before)


def test_figures_still_show_after_it(page):
    open_box(page)
    expect(run(page, "plt.plot([0, 1]);").locator("img")).to_be_visible()


def test_a_users_own_flow_and_scheme(page):
    output = run(page, OWN_METHODS)
    wait_for_picture(page)
    expect(output.get_by_text("no V is shown")).to_be_visible()
    expect(output.locator(".noUi-handle")).to_have_count(6)  # two of λ, beta, push, h and the horizon
    expect(output.get_by_text("Held fixed: times = 2")).to_be_visible()
    expect(output.locator(".widget-checkbox").last).to_have_text("$5 <i>or</i> $6")
    press(page, 2, "ArrowRight")
    press(page, 3, "ArrowRight")
    expect(output.get_by_role("textbox").nth(3)).to_have_value("-0.095")
    photograph(output, "explorer_own")

    code = run(page, "own.code()", 1).locator("pre code")
    expect(code).to_contain_text("Damped(lam=0.3, beta=1.575)")
    expect(code).to_contain_text('"$5 <i>or</i> $6": Pushed(lam=0.2, push=-0.095)')


def test_formulas_are_typeset(page):
    output = run(
        page,
        "scheme = sd.methods.shadow_dr(0.3)\n"
        "odd = type('a_b <i>$50%</i>', (sd.Scheme,), dict(step=lambda self, A, B, x: x - B(x)))()\n"
        "proof = sd.certify(scheme, B=sd.Monotone(lipschitz=1)).certificate\n"
        "display(sd.ShadowFlow(0.3), scheme, odd, proof)",
    )
    expect(output.locator("mjx-container")).to_have_count(4)
    expect(output.locator("mjx-merror, i")).to_have_count(0)
    output.screenshot(path="figures/formulas.png")


def test_a_long_run_shows_a_bar_and_can_be_stopped(page):
    cell = start(
        page,
        "try:\n"
        "    sd.iterate(sd.methods.shadow_dr(0.3), sd.problems.box(), steps=10**11, save_every=10**7)\n"
        "except KeyboardInterrupt as stop:\n"
        "    print('KEPT', stop.result.stats['steps'] > 0)",
    )
    expect(cell.locator(".progress-bar")).to_be_attached()
    page.locator("[data-command='notebook:interrupt-kernel']").click()
    expect(cell.locator(".jp-OutputArea")).to_contain_text("KEPT True")
