import itertools

import pytest

from switchingflow import UserError
from switchingflow.io.text.code_pages import code_page
from switchingflow.io.text.decoding import undecodable


def read_back(text, encoding, others="", names=()):
    content = "".join(f"u{i},{action},17\n" for i, action in enumerate(text.split(","))).encode(encoding)
    own = undecodable(content)
    return content.decode(
        code_page(own, own + b" " + others.encode(encoding), names, "log.csv") or "cp1252"
    ) == content.decode(encoding)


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


@pytest.mark.parametrize(
    ("words", "encoding"),
    [
        ("登录 退出 查看订单 购买 搜索 支付 收藏 首页 评论 分享 注册 下载", "gbk"),
        ("Вход Выход поиск Оплата заказ корзина товар ОТЧЕТ клик Главная чат", "cp1251"),
        ("登入 登出 查看訂單 購買 搜尋 首頁", "cp950"),
    ],
)
def test_a_short_file_is_read_right_or_the_user_is_asked(words, encoding):
    texts = [",".join(each) for n in (1, 2, 3) for each in itertools.combinations(words.split(), n)][::3]
    n_asked = 0
    for text in texts:
        try:
            assert read_back(text, encoding), text
        except UserError as error:
            assert "--encoding" in str(error)
            n_asked += 1
    assert n_asked < len(texts) / 2
