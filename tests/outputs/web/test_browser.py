"""The page in headless Chromium."""

import os
from asyncio import to_thread

import pytest
from selenium import webdriver
from selenium.webdriver.common.by import By

from tests.support.programs import need
from tests.support.rig import meter, until
from tests.support.web import serving

FLAGS = (
    "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking "
    "--disable-component-update --disable-sync --disable-dev-shm-usage"
)
NAME = "Peña <img src=x> 50%? &"
MARKUP = "<script>x=1</script>"


class Browser:
    """Each call is on a thread, as the gateway needs this one."""

    def __init__(self, driver):
        self.driver = driver

    async def open(self, url, width):
        metrics = {"width": width, "height": 700, "deviceScaleFactor": 1, "mobile": False}
        await to_thread(self.driver.execute_cdp_cmd, "Emulation.setDeviceMetricsOverride", metrics)
        await to_thread(self.driver.get, "about:blank")
        await self.complaints()
        await to_thread(self.driver.get, url)

    async def value(self, expression):
        return await to_thread(self.driver.execute_script, f"return {expression}")

    async def texts(self, selector):
        """Of the elements that can be seen."""
        found = f"[...document.querySelectorAll({selector!r})]"
        return await self.value(f"{found}.filter(e => e.checkVisibility()).map(e => e.innerText.trim())")

    async def shows(self, selector, text):
        return any(text in each for each in await self.texts(selector))

    async def click(self, selector):
        await self.value(f"document.querySelector({selector!r}).scrollIntoView({{block: 'center'}})")
        await to_thread(lambda: self.driver.find_element(By.CSS_SELECTOR, selector).click())

    async def type(self, selector, text):
        await to_thread(lambda: self.driver.find_element(By.CSS_SELECTOR, selector).send_keys(text))

    async def complaints(self):
        return await to_thread(self.driver.get_log, "browser")


@pytest.fixture(scope="module")
def browser():
    options = webdriver.ChromeOptions()
    options.binary_location = need("chromium")
    as_root = hasattr(os, "geteuid") and os.geteuid() == 0
    for flag in FLAGS.split() + ["--no-sandbox"] * as_root:
        options.add_argument(flag)
    options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
    with webdriver.Chrome(options, webdriver.ChromeService(need("chromedriver"))) as driver:
        yield Browser(driver)


async def test_a_phone_follows_a_meter_without_losing_its_place(tmp_path, browser):
    simulated = meter(history=60)
    simulated.set("location", MARKUP)
    simulated.set("static_pressure", 103.14)
    device = {"name": NAME, "poll": 0.5, "archives": ["hourly", "daily", "events"]}
    async with serving(tmp_path, simulated, device=device, web={"password": "gas"}) as (rig, page):
        await rig.settled()
        await browser.open(page.url.replace("//", "//tech:gas@"), width=360)
        assert await browser.value("document.documentElement.scrollWidth <= innerWidth")
        await browser.click(".meter")
        await until(lambda: browser.shows("h1", NAME))
        assert await browser.shows(".fact", MARKUP)
        assert await browser.texts("#settings tr") == []

        await browser.click("a[href='#settings']")
        await browser.type("#search", "Orifice diameter")
        await browser.click("#events summary")
        await browser.click("#traffic summary")
        await until(lambda: browser.value("document.querySelectorAll('.plot').length == 6"))
        where = "Math.round(document.getElementById('events').getBoundingClientRect().top)"
        await browser.value("document.getElementById('events').scrollIntoView()")
        place = await browser.value(where)

        simulated.set("static_pressure", 204.25)
        tag = await browser.value("document.querySelector('[data-tag]').dataset.tag")
        await rig.gateway.state.store.prove_writable()
        await until(lambda: browser.shows(".figures", "204.25"))
        await until(lambda: browser.value(f"document.querySelector('[data-tag]').dataset.tag != {tag!r}"))
        assert await browser.value(where) == place
        assert await browser.value("scrollY") > 1000
        opened = await browser.value("[...document.querySelectorAll('details[open]')].map(e => e.id)")
        assert opened == ["values", "settings", "events", "traffic"]
        found = await browser.texts("#settings tbody code")
        assert "orifice_diameter" in found
        assert len(found) < 5
        assert await browser.value("document.documentElement.scrollWidth <= innerWidth")

        newest = await browser.texts(".plot .when")

        async def a_tap_shows_an_older_record():
            await browser.click(".plot")  # An update that lands just after it puts the newest back.
            return (await browser.texts(".plot .when"))[0] != newest[0]

        await until(a_tap_shows_an_older_record)
        assert await browser.complaints() == []


async def test_it_says_when_the_gateway_is_lost_and_finds_it_again(tmp_path, browser):
    struck = (
        "getComputedStyle(document.querySelector('.figures .value')).textDecorationLine == 'line-through'"
    )
    async with serving(tmp_path, meter()) as (rig, page):
        await rig.settled()
        await browser.open(page.url, width=1200)
        await until(lambda: browser.value(f"!({struck})"))
        assert await browser.texts("#lost") == []
    await until(lambda: browser.shows("#lost", "Contact with the gateway is lost. Nothing below is current"))
    assert await browser.value(struck)
    async with serving(tmp_path, meter(), web={"listen": page.port}):
        await until(lambda: browser.value(f"!({struck}) && document.getElementById('lost').hidden"))


async def test_after_a_sleep_nothing_looks_current_until_the_gateway_has_answered(tmp_path, browser):
    async with serving(tmp_path, meter()) as (_, page):
        await browser.open(page.url, width=1200)
        wake = """(() => {
            const now = Date.now;
            Date.now = () => now() + 3600e3;
            document.dispatchEvent(new Event("visibilitychange"));
            return document.body.className + ": " + document.getElementById("lost").innerText;
        })()"""
        assert (await browser.value(wake)).startswith("old: Waiting for the gateway.")
        await until(lambda: browser.value("document.getElementById('lost').hidden"))
