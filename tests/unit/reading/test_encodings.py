import pandas as pd
import pytest

from reading import in_order, read, warned
from switchingflow.io.text import plans

WORDS = {
    "Вход,Выход,Просмотр страницы,Оплата заказа": "cp1251 koi8-r cp866",
    "登录,退出,查看订单,购买,搜索": "gbk utf-16-le utf-16-be utf-16 utf-32 utf-8-sig utf-8",
    "登入,登出,查看訂單,購買,搜尋": "big5",
    "ログイン,検索,購入,カート表示": "shift_jis euc-jp",
    "로그인,검색,구매,장바구니 보기": "euc-kr",
    "Größe ändern,Prüfung,5 €,log out": "cp1252",
    "Créer,Télécharger,réservé": "cp1252",
    "Zalogował się,Złożył zamówienie,Płatność": "cp1250",
    "Giriş,Çıkış,Ödeme,Sipariş oluştur": "cp1254",  # noqa: RUF001
    "Σύνδεση,Έξοδος,Πληρωμή": "cp1253",
    "plain,\x1b[0m words": "utf-8 utf-16-le",
}


def text_of(actions):
    return pd.DataFrame({"user": "u", "time": range(len(actions)), "action": actions}).to_csv(index=False)


def actions_in(events):
    return [action for _, action in in_order(events)]


@pytest.mark.parametrize(("words", "encoding"), [(words, each) for words in WORDS for each in WORDS[words].split()])
def test_a_log_is_read_in_the_encoding_that_it_was_saved_in(tmp_path, words, encoding):
    actions = words.split(",") * 20
    (tmp_path / "log.csv").write_text(text_of(actions), encoding)
    events = read(tmp_path)
    assert actions_in(events) == actions and warned(events, "--encoding") != encoding.startswith("utf")


def test_a_named_encoding_holds_for_all_files_but_those_with_a_byte_order_mark(tmp_path):
    (tmp_path / "1.csv").write_text(text_of(["Größe"]), "cp850")
    (tmp_path / "2.csv").write_text(text_of(["Größe"]), "utf-8-sig")
    events = read(tmp_path, encoding="cp850")
    assert actions_in(events) == ["Größe"] * 2 and not warned(events, "--encoding")


def test_a_stray_byte_in_utf_8_is_kept_and_named(tmp_path, monkeypatch):
    monkeypatch.setattr(plans, "HEAD_BYTES", 100)
    actions = ["start"] * 30 + ["Вход"] * 2000
    (tmp_path / "log.csv").write_bytes(text_of(actions).encode() + b"u,2030,caf\xe9\n")
    events = read(tmp_path)
    assert actions_in(events) == [*actions, r"caf\xe9"] and warned(events, "some bytes", "log.csv")
