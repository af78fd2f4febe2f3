"""What reports call their rows of totals. A word that is missing here still leaves the arithmetic."""

import functools
import re

from .text import fold

ANY = "any"
# Alone in a cell, these name nothing else.
_PLAIN = """
total totals subtotal subtotals sum average avg mean median overall grand_total sub-total sub_total totale totali
totaal totalt totalen totaux totales subtotaal subtotale sous-total total_général total_general total_geral
totale_complessivo eindtotaal gesamt gesamtergebnis gesamtsumme insgesamt summe zwischensumme teilergebnis
mittelwert durchschnitt somme moyenne suma soma somma promedio média gemiddelde summa i_alt yhteensä keskiarvo
razem ogółem średnia celkem součet průměr spolu ukupno skupaj összesen végösszeg átlag toplam genel_toplam ortalama
jumlah tổng tổng_cộng итого итог общий_итог всего сумма среднее разом всього усього общо σύνολο المجموع الإجمالي
סה"כ कुल योग รวม 合计 合計 总计 總計 総計 小计 小計 总和 汇总 平均 平均值 平均値 합계 총계 총합계 소계 평균 σ ∑
"""
# These may also be a name or a category, so they count only beside the arithmetic.
_DOUBTFUL = """
all alle tous tout todos todas tutti combined summary result ergebnis media medel schnitt ø все 全部 全体 計 전체
"""
_ONE_STATISTIC = {
    "maximum": "max maximum maximal maxi maximo máximo massimo höchstwert longest highest макс максимум 最大 최대",
    "minimum": "min minimum minimal minimo mínimo shortest lowest мин минимум 最小 최소",
    "count": "count n number anzahl nombre количество 计数 件数",
    "standard deviation": "sd std stdev stddev deviation",
}
_NAMES = {fold(word) for word in _PLAIN.split()}
_WORDS = dict.fromkeys([*_NAMES, *map(fold, _DOUBTFUL.split())], ANY) | {
    fold(word): statistic for statistic, words in _ONE_STATISTIC.items() for word in words.split()
}
_UNSPACED = re.compile("|".join(word for word in _WORDS if len(word) > 1 and word >= "\u2e80"))


@functools.lru_cache(maxsize=10_000)
def names_summary(cell: str) -> bool:
    """`Total:` or `Summe (min)`, but not `Total Fitness`."""
    return re.sub(r"\(.*\)", "", fold(cell)).strip(" :.*=-") in _NAMES


@functools.lru_cache(maxsize=10_000)
def hint(cell: str) -> str | None:
    """The statistic that a label such as `Max` hints at, or ANY for one such as `All agents` or `paint Total`."""
    text = fold(cell)
    words = [word for word in re.findall(r"[^\W\d]+", text) if len(word) > 1 or word == text]
    found = [_WORDS[word] for word in (*words, *_UNSPACED.findall(text)) if word in _WORDS]
    return ANY if names_summary(cell) or ANY in found else next(iter(found), None)
