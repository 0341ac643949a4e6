"""A file's name as the name of a function, in both C and C++."""

from __future__ import annotations

import math
import re
from pathlib import Path

_KEYWORDS = """alignas alignof and and_eq asm assert auto bitand bitor bool break case catch char class co_await
    co_return co_yield compl complex concept const const_cast consteval constexpr constinit continue decltype default
    delete do double dynamic_cast else enum errno explicit export extern false float for friend goto if inline int linux
    long main mutable namespace new noexcept not not_eq nullptr operator or or_eq private protected public register
    reinterpret_cast requires restrict return short signed sizeof static static_assert static_cast std struct switch
    template this thread_local throw true try typedef typeid typename typeof union unix unsigned using virtual void
    volatile while xor xor_eq"""
# Patterns. Each mathematical function comes in every precision.
_MATHEMATICS = r"""c?a?(sin|cos|tan)h? c?(abs|exp|log|log10|pow|sqrt) atan2 canonicalize carg cbrt ceil cimag conj
    copysign cproj creal drem erfc? exp(2|10|m1) fabs fdim finite floor fma f(max|min)(mag|imum(_mag)?(_num)?)? fmod
    fpclassify frexp [lt]?gamma [gs]etpayload(sig)? hypot (i|l)?logb is(finite|inf|nan) [jy][01n] ldexp l?l?r(int|ound)
    log(1p|2) modf nan nearbyint next(after|down|toward|up) pow10 remainder remquo roundeven scalbl?n scalb
    sign(bit|gam|ificand) sincos totalorder(mag)? trunc u?fromfpx? (f|d|f\d+x?)(add|div|fma|mul|sqrt|sub)"""
_LIBRARY = r"""(imax|l|ll)abs (l|ll)?div (aligned_|c|m|re|v)alloc alloca abort a64l l64a arc4random\w*
    (at|on_|quick_)?exit ato(f|i|l|ll) b(cmp|copy|search|zero) (clear|get|put|secure_get|set|unset)env clearerr
    exec[lv][ep]? fe(clear|get|hold|raise|set|test|update)\w+ f(close|dopen|eof|error|flush|ileno|open|ork|read|ree)
    f(reopen|seeko?|tello?|write) f[gs]etpos ffs(l|ll)? f?(get|put)(c|s) (get|put)(char|w) get(delim|line|loadavg)
    r?index is(w?(alnum|alpha|blank|cntrl|digit|graph|lower|print|punct|space|upper|xdigit)|ascii|unordered)
    is(greater|less|lessgreater|(sub)?normal)(equal)? mb(len|stowcs|towc) mem(c?cpy|chr|cmp|mem|move|pcpy|set)
    mk[do]?s?temps? p(close|error|open) p?select qsort q?[efg]cvt s?rand(om)? \w+48 real(locarray|path)
    re(move|name|wind) (init|set)state set(buf|buffer|linebuf|vbuf) std(err|in|out) stpn?cpy system time
    str(n?(casecmp|cat|cmp|cpy|dupa?|len)|r?chr|coll|c?spn|error|fmon|ftime|pbrk|sep|signal|str|to(d|f|k|ld|u?ll?)|xfrm)
    tmp(file|nam) tempnam to(ascii|w?lower|w?upper) u_?(char|int|long|short) ungetc va_list wc(stombs|tomb) fd_set
    (d|dc)?gettext \w*(print|scan)f posix_\w+ \w+_t BUFSIZ EOF FILE INFINITY MAXFLOAT S?NAN NULL
    (FP|HUGE|M)_[A-Z0-9_]+"""
_TAKEN = re.compile(
    f"({'|'.join(_MATHEMATICS.split())})(f|l|[fd][0-9]+x?)?|{'|'.join(_KEYWORDS.split() + _LIBRARY.split())}"
)


def c_name(path: Path) -> str:
    """The file's name, made an identifier. One that the language or its library has taken gets "law_" before it."""
    name = re.sub(r"[\W_]+", "_", path.stem, flags=re.ASCII).strip("_")
    is_free = name not in vars(math) and not _TAKEN.fullmatch(name)
    return name if name[:1].isalpha() and is_free else f"law_{name}".rstrip("_")
