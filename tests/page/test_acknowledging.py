from playwright.sync_api import expect
from receivers import EXAMPLE
from services import Daemon, read


def test_an_alert_is_acknowledged_on_the_page_by_whoever_may_act(tmp_path, visit):
    (tmp_path / "tokens").write_text("logger submit first\n<b>duty</b> act second\n")
    with Daemon(tmp_path, EXAMPLE, "--tokens-file", tmp_path / "tokens") as daemon:
        daemon.post("example", {"opening": 9.5}, headers={"Authorization": "Bearer first"})
        page = visit(f"http://{daemon.address}/#/example", refusals=True)
        for secret, said in ("first", "but not act"), ("second", "unseating was acknowledged by <b>duty</b>"):
            page.get_by_label("Remark").fill("on my way")
            page.get_by_label("Your secret").fill(secret)
            page.get_by_role("button", name="Acknowledge unseating").click()
            expect(page.locator("#alerts")).to_contain_text(said)
        expect(page.locator(".verdict")).to_contain_text("Alert")
        page.close()
        daemon.stop()
    assert read(daemon.data, "actions")[["action", "note"]].values.tolist() == [["acknowledge", "on my way"]]
