import pytest

from switchingflow.io.code_pages import code_page
from switchingflow.io.decoding import undecodable


def read_back(text, encoding, others="", names=()):
    content = "".join(f"u{i},{action},17\n" for i, action in enumerate(text.split(","))).encode(encoding)
    own = undecodable(content)
    return content.decode(code_page(own, own + b" " + others.encode(encoding), names) or "cp1252") == content.decode(
        encoding
    )


@pytest.mark.parametrize(
    ("text", "encodings"),
    [
        ("Вход,Выход,Просмотр страницы,Оплата заказа", "cp1251 koi8-r cp866"),
        ("登录,退出,查看订单,购买,搜索", "gbk"),
        ("登入,登出,查看訂單,購買,搜尋", "big5"),
        ("ログイン,検索,購入,カート表示", "shift_jis euc-jp"),
        ("로그인,검색,구매,장바구니 보기", "euc-kr"),
        ("café à côté,5 €,“Größe”,ação", "cp1252"),
        ("é", "cp1252"),
    ],
)
def test_a_few_words_are_enough(text, encodings):
    assert all(read_back(text, encoding) for encoding in encodings.split())


def test_one_word_is_settled_by_other_files_or_by_a_columns_name():
    assert read_back("검색", "cp949", others="로그인 구매 장바구니 보기")
    assert read_back("검색", "cp949", names=["검색"])


def test_utf_8_with_some_damage_stays_utf_8():
    assert undecodable("Вход Выход ".encode() + b"caf\xe9") == b""
