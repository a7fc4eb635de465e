"""Pairs of versions of an application. `<<old~new>>` marks where the two differ.

A case fills some of the slots of `APP`. Its `other` is a second module.
"""

# A case reads best on one line.
# ruff: noqa: E501
# fmt: off

IMPORTS = """
import collections, dataclasses, enum, functools, ipaddress, logging, math, operator, re, string
import sys, threading, types
from dataclasses import dataclass
from datetime import UTC, date, datetime, time, timedelta, timezone
from decimal import Context, Decimal
from pathlib import PurePosixPath
from typing import Annotated, Any, ClassVar, Generic, Literal, NamedTuple, NewType, Optional
from typing import TypeVar, Union
from uuid import UUID, uuid4
from zoneinfo import ZoneInfo
import annotated_types, pydantic
from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, PlainSerializer
from pydantic import StringConstraints, field_serializer, field_validator, model_validator
from typing_extensions import NotRequired, TypeAliasType, TypedDict
from erstwhile import ANY, Aggregate, Event, Lifecycle, Projection, Transition
from erstwhile.domain.model.snapshots import Count, Every, Terminal, Time
"""

APP = """
def work(x): return x
$top
class Added(Event, $event_options):
    n: int = 1
    $event
class Closed(Event): ...
class Bill(Aggregate, $bill_options):
    total: int = 0
    lifecycle = Lifecycle(
        Transition(Added, to="open", $creation),
        Transition(Closed, source="open", to="closed", $closing),
        $lifecycle
    )
    def apply(self, event):
        self.total += event.n
        $apply
    $bill
class Row(BaseModel):
    total: int = 0
    $row
class Totals(Projection[Row]):
    name, row, types = "totals", Row, [Bill]
    def keys(self, record):
        $keys
        return [record.id]
    def fold(self, key, row, record):
        $fold
        return row
    $projection
TYPE, PROJECTION = Bill, Totals()
$bottom
"""


def code(top, **slots):
    """`top` defines a function `work`, which both the type and the projection use."""
    return {"top": top, "apply": "work(event)", "fold": "work(record)", **slots}


def using(expression, top="", **slots):
    return code(f"{top}\ndef work(x): return {expression}", **slots)


def field(declaration, top=""):
    """A field of the event, which both the type and the projection read."""
    return {"top": top, "event": f"x: {declaration}"}


def nested(body, head="class Part(BaseModel):", top=""):
    indented = body.replace("\n", "\n    ")
    return field("list[dict[str, Part]] = []", f"{top}\n{head}\n    {indented}")


def helper(body, expression, top="", head="class Helper:"):
    """`H` is an object of a class with this body."""
    indented = body.replace("\n", "\n    ")
    return using(expression, f"{top}\n{head}\n    {indented}\nH = Helper()")


DATACLASS = "@dataclass\nclass Part:"
TYPED_DICT = "class Part(TypedDict):"
NAMED_TUPLE = "class Part(NamedTuple):"
VALIDATOR = "a: int\n@field_validator('a')\n@classmethod\ndef check(cls, v): return v + <<1~2>>"
TWO = "def one(x): return 1\ndef two(x): return 2\n"

SHAPES = {
    "type": field("<<int~float>> = 0"),
    "default": field("str | None = <<None~'EUR'>>"),
    "type of a default": field("Any = <<1~True>>"),
    "digits of a default": field("Decimal = Decimal('<<1.0~1.00>>')"),
    "required": field("int<<~ = 0>>"),
    "optional": field("int<<~ | None>> = 0"),
    "factory": field("list[int] = Field(default_factory=lambda: [<<1~2>>])"),
    "empty factory": field("Any = Field(default_factory=<<list~dict>>)"),
    "bound": field("int = Field(5, gt=<<1~2>>)"),
    "kind of bound": field("int = Field(5, <<gt~ge>>=1)"),
    "last of two bounds": field("Annotated[int, <<Field(gt=1), Field(gt=2)~Field(gt=2), Field(gt=1)>>]"),
    "pattern": field("str = Field(pattern='<<a~b>>')"),
    "strict": field("<<int~pydantic.StrictInt>>"),
    "string constraint": field("Annotated[str, StringConstraints(to_<<lower~upper>>=True)]"),
    "inner constraint": field("list[Annotated[int, Field(le=<<1~2>>)]]"),
    "predicate": field("Annotated[str, annotated_types.Predicate(str.is<<lower~upper>>)]"),
    "alias": field("int = Field(alias='<<a~b>>')"),
    "alias choices": field("int = Field(validation_alias=pydantic.AliasChoices('<<a~b>>'))"),
    "annotated validator": field("Annotated[int, AfterValidator(lambda v: v + <<1~2>>)]"),
    "mode of a validator": field("Annotated[int, <<After~Before>>Validator(abs)]"),
    "bound before a validator": field("Annotated[int, <<A, Field(gt=0)~Field(gt=0), A>>]", "A = AfterValidator(abs)"),
    "annotated serialiser": field("Annotated[int, PlainSerializer(<<str~float>>)]"),
    "literal": field("Literal['a', '<<b~c>>']"),
    "order of a union": field("<<date | str~str | date>>"),
    "uuid version": field("pydantic.UUID<<1~4>>"),
    "aware time": field("pydantic.<<Aware~Naive>>Datetime"),
    "length of a tuple": field("tuple[int<<~, ...>>]"),
    "new type": field("Cents", "Cents = NewType('Cents', <<int~str>>)"),
    "type alias": field("Cents", "Cents = TypeAliasType('Cents', <<int~str>>)"),
    "recursive type alias": field("Tree", "Leaf = <<int~str>>\nTree = TypeAliasType('Tree', 'list[Tree] | Leaf')"),
    "nested type": nested("a: <<int~str>>"),
    "nested name": nested("<<a~b>>: int"),
    "nested default": nested("a: int = <<1~2>>"),
    "nested config": nested("model_config = ConfigDict(str_to_lower=<<False~True>>)"),
    "nested config for names": nested("model_config = ConfigDict(populate_by_name=<<False~True>>)"),
    "nested private attribute": nested("_a: int = <<1~2>>"),
    "field validator": nested(VALIDATOR),
    "field of a validator": nested("a: int\nb: int\ncheck = field_validator('<<a~b>>')(lambda v: v)"),
    "model validator": nested("@model_validator(mode='before')\n@classmethod\ndef f(cls, v): return v or <<1~2>>"),
    "serialiser": nested("a: int\n@field_serializer('a')\ndef f(self, v): return v + <<1~2>>"),
    "computed field": nested("@pydantic.computed_field\n@property\ndef a(self) -> int: return <<1~2>>"),
    "post init": nested("_a: int = 0\ndef model_post_init(self, context): self._a = <<1~2>>"),
    "inherited field": nested("...", "class Part(Base):", "class Base(BaseModel):\n    a: <<int~str>>"),
    "root model": field("pydantic.RootModel[<<int~str>>]"),
    "recursive model": nested("parts: list['Part']\na: <<int~str>>"),
    "model defined later": nested("a: 'Later'") | {"bottom": "class Later(BaseModel):\n    a: <<int~str>>"},
    "local model in quotes": field("make()", "def make():\n    class Leaf(BaseModel):\n        a: <<int~str>>\n    @dataclass\n    class Branch:\n        leaf: 'Leaf'\n    class Tree(BaseModel):\n        branch: Branch\n    return Tree"),
    "created model": field("pydantic.create_model('Part', a=(int, <<1~2>>))"),
    "discriminator": field("Annotated[Annotated[int, pydantic.Tag('a')] | Annotated[str, pydantic.Tag('b')], pydantic.Discriminator(lambda v: '<<a~b>>')]"),
    "generic model": field("Box[<<int~str>>]", "T = TypeVar('T')\nclass Box(BaseModel, Generic[T]):\n    a: T"),
    "generic dataclass": field("Box[<<int~str>>]", "T = TypeVar('T')\n@dataclass\nclass Box(Generic[T]):\n    a: T"),
    "bound of a type variable": nested("a: T", "class Part(BaseModel, Generic[T]):", "T = TypeVar('T', bound=<<int~str>>)"),
    "order of type variables": field("Box[int, str]", "K, V = TypeVar('K'), TypeVar('V')\n@dataclass\nclass Box(Generic[<<K, V~V, K>>]):\n    a: K\n    b: V"),
    "dataclass type": nested("a: '<<int~str>>'", DATACLASS),
    "dataclass default": nested("a: int = <<1~2>>", DATACLASS),
    "dataclass default in an annotation": nested("a: Annotated[int, Field(default=<<1~2>>)]", DATACLASS),
    "dataclass factory": nested("a: int = dataclasses.field(default_factory=lambda: <<1~2>>)", DATACLASS),
    "dataclass comparison": nested("a: int = dataclasses.field(compare=<<True~False>>)", DATACLASS),
    "dataclass option": nested("a: int", "@dataclass(eq=<<True~False>>)\nclass Part:"),
    "dataclass post init": nested("a: int\ndef __post_init__(self): self.a += <<1~2>>", DATACLASS),
    "dataclass validator": nested(VALIDATOR, DATACLASS),
    "mode of a dataclass validator": nested("a: int\ncheck = field_validator('a', mode='<<before~after>>')(lambda v: v)", DATACLASS),
    "recursive generic model": field("Box[<<int~str>>]", "T = TypeVar('T')\nclass Box(BaseModel, Generic[T]):\n    a: 'T | Box[T]'"),
    "field of a generic model": field("Box[int]", "T = TypeVar('T')\nclass Box(BaseModel, Generic[T]):\n    a: <<T~list[T]>>"),
    "pydantic dataclass": nested("a: int = Field(1, gt=<<0~-1>>)", "@pydantic.dataclasses.dataclass\nclass Part:"),
    "made dataclass": field("dataclasses.make_dataclass('Part', [('a', <<int~str>>)])"),
    "named tuple type": nested("a: <<int~str>>", NAMED_TUPLE),
    "named tuple default": nested("a: int = <<1~2>>", NAMED_TUPLE),
    "named tuple order": nested("<<a: int; b: int~b: int; a: int>>", NAMED_TUPLE),
    "untyped named tuple": field("collections.namedtuple('Part', '<<a b~b a>>')"),
    "typed dict type": nested("a: <<int~str>>", TYPED_DICT),
    "typed dict optional key": nested("a: '<<int~NotRequired[int]>>'", TYPED_DICT),
    "typed dict total": nested("a: int", "class Part(TypedDict, total=<<True~False>>):"),
    "enum value": nested("A = <<1~2>>", "class Part(enum.Enum):"),
    "enum member": nested("A = 1<<~; B = 2>>", "class Part(enum.Enum):"),
    "enum base": nested("A = 'a'", "class Part(<<str, enum.Enum~enum.StrEnum>>):"),
    "enum fallback": nested("A = 1\nB = 2\n@classmethod\ndef _missing_(cls, v): return cls.<<A~B>>", "class Part(enum.Enum):"),
    "custom type": nested("@classmethod\ndef __get_pydantic_core_schema__(cls, source, handler): return handler(<<int~str>>)", "class Part:"),
    "config": {"event": "model_config = ConfigDict(str_strip_whitespace=<<False~True>>)"},
    "stored name": {"event_options": "name='<<added~put>>'"},
    "alias of an event": {"event_options": "aliases=[<<~'put'>>]"},
    "version": {"event_options": "<<~version=2, upcasters={1: dict}>>"},
    "upcaster": {"top": "def work(x): return x | {'n': <<1~2>>}", "event_options": "version=2, upcasters={1: lambda d: work(d)}"},
    "order of upcasters": {"top": TWO, "event_options": "version=3, upcasters={<<1: one, 2: two~2: one, 1: two>>}"},
    "added event": {"top": "class Paid(Event): ...", "lifecycle": "<<~Transition(Paid, source='open')>>"},
    "alias of a state": {"lifecycle": "aliases={'new': '<<open~closed>>'}"},
}

SINCE_3_12 = {
    "type statement": field("Tree", "type Tree = list[Tree] | <<int~str>>"),
    "generic type statement": field("Pair[int]", "type Pair[T] = <<list~set>>[T]"),
    "type parameter": nested("a: T", "class Part[T: <<int~str>>](BaseModel):"),
    "generic function": code("def work[T](x: T) -> T: return <<1~2>>"),
}

CODE = {
    "operator": using("x <<+~->> 1"),
    "type of a constant": using("<<1~1.0>>"),
    "order of operands": code("def work(a, b=1): return <<a - b~b - a>>"),
    "indentation": code("def work(x):\n    if x:\n        x += 1\n<<    ~        >>x += 2\n    return x"),
    "format spec": using("f'{x:<<5~6>>}'"),
    "conversion": using("f'{x!<<r~s>>}'"),
    "built-in": using("<<min~max>>(x)"),
    "library function": using("math.<<floor~ceil>>(x)"),
    "imported library function": using("f(x)", "from math import <<floor~ceil>> as f"),
    "library class of the same name": using("Template(x)", "from <<string~pydoc>> import <<Template~Doc as Template>>"),
    "names imported in the function": code("def work(x):\n    from math import floor, ceil\n    return <<floor(x) - ceil(x)~ceil(x) - floor(x)>>"),
    "helper": using("inner(x)", "def inner(x): return <<1~2>>"),
    "recursive helpers": using("a(x)", "def a(x): return b(x)\ndef b(x): return a(x) + <<1~2>>"),
    "imported helper": using("f(x)", "from other import f", other="def f(x): return RATE\nRATE = <<1~2>>"),
    "helper through its module": using("other.f(x)", "import other", other="def f(x): return <<1~2>>"),
    "module as a value": using("f(other)", "import other\ndef f(rules): return rules.RATE", other="RATE = <<1~2>>"),
    "getattr on a module": using("getattr(other, x)()", "import other", other="def f(): return <<1~2>>"),
    "globals": using("globals()[x]()", "def f(): return <<1~2>>"),
    "sys.modules": using("getattr(sys.modules[__name__], x)()", "def f(): return <<1~2>>"),
    "constant": using("RATE", "RATE = <<1~2>>"),
    "constant in a comprehension": using("[RATE for _ in x]", "RATE = <<1~2>>"),
    "constant hidden in one scope": using("RATE + sum(RATE for RATE in x)", "RATE = <<1~2>>"),
    "constant beside a local that is changed": code("R = [<<1~2>>]\ndef work(x):\n    def f(R): R.append(1)\n    return f([]), R"),
    "parameter that hides a built-in": using("id(lambda <<id, b~b, id>>: id)"),
    "deep constant": using("RATES", "RATES = {'a': [(1, {<<2~3>>})]}"),
    "order of a dict": using("list(RATES)", "RATES = {<<'a': 1, 'b': 2~'b': 2, 'a': 1>>}"),
    "order of an enum": using("list(Level)", "class Level(enum.Enum):\n    <<A = 1; B = 2~B = 2; A = 1>>"),
    "view of a dict": using("x in KEYS", "KEYS = {'<<a~b>>': 1}.keys()"),
    "method of a dict": using("get(x)", "get = {'a': <<1~2>>}.get"),
    "read-only dict": using("RATES[x]", "RATES = types.MappingProxyType({'a': <<1~2>>})"),
    "default of a defaultdict": using("RATES[x]", "RATES = collections.defaultdict(lambda: <<1~2>>)"),
    "key of a defaultdict": using("x in RATES", "RATES = collections.defaultdict(int, <<a~b>>=0)"),
    "regex flags": using("R", "R = re.compile('a', re.<<I~M>>)"),
    "zone": using("Z", "Z = ZoneInfo('Europe/<<Paris~London>>')"),
    "offset of a named zone": using("Z", "Z = timezone(timedelta(hours=<<1~2>>), 'local')"),
    "date": using("D", "D = date(2020, 1, <<1~2>>)"),
    "path": using("P", "P = PurePosixPath('<<a~b>>')"),
    "decimal context": using("C", "C = Context(prec=<<5~6>>)"),
    "network": using("x in N", "N = ipaddress.ip_network('10.0.0.0/<<8~16>>')"),
    "template": using("T", "T = string.Template('<<a~b>>')"),
    "slice": using("x[S]", "S = slice(<<1~2>>)"),
    "type adapter": using("T.validate_python(x)", "T = pydantic.TypeAdapter(<<int~float>>)"),
    "secret": using("S", "S = pydantic.SecretStr('<<a~b>>')"),
    "namespace": using("S.rate", "S = types.SimpleNamespace(rate=<<1~2>>)"),
    "sentinel": using("(A, <<A~B>>)", "A, B = object(), object()"),
    "model instance": using("M", "class Money(BaseModel):\n    cents: int\nM = Money(cents=<<1~2>>)"),
    "dataclass instance": using("M", "@dataclass(slots=True)\nclass Money:\n    cents: int\nM = Money(<<1~2>>)"),
    "attribute of an enum member": using("x.rate if x is Plan.A else 0", "class Plan(enum.Enum):\n    A = 'a', <<1~2>>\n    def __new__(cls, value, rate):\n        self = object.__new__(cls)\n        self._value_, self.rate = value, rate\n        return self"),
    "attribute of a function": using("one.rate", TWO + "one.rate = <<1~2>>"),
    "name of a function": using("f.__name__", "def <<a~b>>(): ...\nf = <<a~b>>"),
    "name of a class": using("F.__name__", "class <<A~B>>: ...\nF = <<A~B>>"),
    "base of a class": using("isinstance(B(), A)", "class A: ...\nclass B(<<~A>>): ..."),
    "order of dumped fields": using("list(M().model_dump())", "class M(BaseModel):\n    <<a: int = 0; b: int = 0~b: int = 0; a: int = 0>>"),
    "dict of handlers": using("HANDLERS[x](x)", "HANDLERS = {'a': lambda x: <<1~2>>}"),
    "swapped handlers": using("HANDLERS[x](x)", TWO + "HANDLERS = {<<'a': one, 'b': two~'a': two, 'b': one>>}"),
    "registered handler": using("HANDLERS[x](x)", "HANDLERS = {}\ndef on(f): HANDLERS[f.__name__] = f\n@on\ndef a(x): return <<1~2>>"),
    "registry with a common method name": helper("def __init__(self): self.all = []\ndef add(self, f): self.all.append(f)\ndef run(self): return [f() for f in self.all]", "x.add(H.run())") | {"bottom": "H.add(lambda: <<1~2>>)"},
    "registry with setitem": helper("def __init__(self): self.all = {}\ndef __setitem__(self, k, f): self.all[k] = f\ndef __getitem__(self, k): return self.all[k]", "H[x]") | {"bottom": "H['a'] = <<1~2>>"},
    "registry filled by a constructor": using("PLANS[x].rate", "PLANS = {}\nclass Plan:\n    def __init__(self, rate):\n        self.rate = rate\n        PLANS['a'] = self\nPlan(<<1~2>>)"),
    "setting made by a method": helper("def __init__(self): self.set(0)\ndef set(self, rate): self.rate = rate", "H.rate") | {"bottom": "H.set(<<1~2>>)"},
    "closure": code("def make(n): return lambda x: x + n\nwork = make(<<1~2>>)"),
    "default argument": code("def work(x, n=<<1~2>>): return n"),
    "keyword-only default": code("def work(x, *, n=<<1~2>>): return n"),
    "default that is copied and changed": code("def work(x, n={'a': <<1~2>>}):\n    n = dict(n)\n    n['b'] = x\n    return n"),
    "parameters given by keyword": using("f(a=1, b=2)", "def f(<<a, b~b, a>>): return <<a - b~b - a>>"),
    "parameters given by a dict": using("f(**x)", "def f(<<a, b~b, a>>): return <<a - b~b - a>>"),
    "parameters of an inner function": code("def work(x):\n    def f(<<a, b~b, a>>): return <<a - b~b - a>>\n    return f(a=1, b=2)"),
    "locals": code("def work(x):\n    <<a~b>> = 1\n    return locals()"),
    "inner class": code("def work(x):\n    class C:\n        <<a = 1; b = 2~b = 1; a = 2>>\n    return C.a"),
    "second lambda on a line": code("_, work = lambda x: 0, lambda x: <<1~2>>"),
    "first lambda on a line": code("work, _ = lambda x: <<1~2>>, lambda x: 0"),
    "outer lambda": code("work = lambda <<a, b~b, a>>: lambda c: a"),
    "inner lambda": code("work = (lambda a: lambda c: a + <<1~2>>)(0)"),
    "decorator": code("def d(f):\n    @functools.wraps(f)\n    def g(x): return f(x) + <<1~2>>\n    return g\n@d\ndef work(x): return x"),
    "decorated function": code("def d(f): return functools.wraps(f)(lambda x: f(x))\n@d\ndef work(x): return <<1~2>>"),
    "decorator that is a class": code("class D:\n    def __init__(self, f): functools.update_wrapper(self, f)\n    def __call__(self, x): return self.__wrapped__(x) + <<1~2>>\n@D\ndef work(x): return x"),
    "function inside such a decorator": code("class D:\n    def __init__(self, f): functools.update_wrapper(self, f)\n    def __call__(self, x): return self.__wrapped__(x)\n@D\ndef work(x): return <<1~2>>"),
    "library decorator": code("<<~@pydantic.validate_call>>\ndef work(x: int): return x"),
    "function in a library decorator": code("@pydantic.validate_call\ndef work(x): return <<1~2>>"),
    "cached function": code("@functools.cache\ndef work(x): return <<1~2>>"),
    "sort key": using("sorted(x, key=K)", "K = functools.cmp_to_key(lambda a, b: <<1~-1>>)"),
    "partial": code("work = functools.partial(round, ndigits=<<1~2>>)"),
    "attrgetter": code("work = operator.attrgetter('<<a~b>>')"),
    "methodcaller": code("work = operator.methodcaller('f', a=<<1~2>>)"),
    "singledispatch handler": code("work = functools.singledispatch(work)\nwork.register(int, lambda x: <<1~2>>)"),
    "singledispatch annotation": code("work = functools.singledispatch(work)\n@work.register\ndef _(x: <<int~str>>): return 1"),
    "method": helper("def f(self): return <<1~2>>", "H.f()"),
    "static method": helper("@staticmethod\ndef f(): return <<1~2>>", "Helper.f()"),
    "class method": helper("@classmethod\ndef f(cls): return <<1~2>>", "Helper.f()"),
    "property": helper("@property\ndef f(self): return <<1~2>>", "H.f"),
    "setter": helper("f = property(None, lambda self, v: <<1~2>>)", "setattr(H, x, 1)"),
    "cached property": helper("@functools.cached_property\ndef f(self): return <<1~2>>", "H.f"),
    "private method": helper("def f(self): return self.__g()\ndef __g(self): return <<1~2>>", "H.f()"),
    "private attribute": helper("def __call__(self): return self.__a", "H()") | {"bottom": "H._Helper__a = <<1~2>>"},
    "operator method": helper("def __add__(self, x): return <<1~2>>", "H + x"),
    "class constant": helper("RATE = <<1~2>>", "H.RATE"),
    "dunder constant": helper("__rate__ = <<1~2>>", "H.__rate__"),
    "class constant as a start": helper("n = <<1~2>>\ndef f(self):\n    self.n += 1\n    return self.n", "Helper().f()"),
    "constant in a template": helper("RATE = <<1~2>>", "T.format(H)", "T = '{0.RATE}'"),
    "constant by attrgetter": helper("RATE = <<1~2>>", "operator.attrgetter('RATE')(H)"),
    "constant in a pattern": code("class A:\n    __match_args__ = ('a',)\n    a = <<1~2>>\ndef work(x):\n    match x:\n        case A(1): return 1"),
    "private constant by getattr": helper("_rate = <<1~2>>", "getattr(H, x)"),
    "attribute by getattr": helper("...", "getattr(H, x)") | {"bottom": "H.rate = <<1~2>>"},
    "attribute by vars": helper("...", "vars(H)") | {"bottom": "H.rate = <<1~2>>"},
    "slot": helper("__slots__ = ('rate',)\ndef __call__(self): return self.rate", "H()") | {"bottom": "H.rate = <<1~2>>"},
    "attribute of a dict subclass": helper("def __call__(self): return self.rate", "H()", head="class Helper(dict):") | {"bottom": "H.rate = <<1~2>>"},
    "item of a dict subclass": helper("...", "H[x]", head="class Helper(dict):") | {"bottom": "H['a'] = <<1~2>>"},
    "value of a str subclass": using("S", "class Code(str):\n    def __str__(self): return ''\nS = Code('<<a~b>>')"),
    "bound method": helper("def f(self): return self.rate", "F()") | {"bottom": "F = H.f\nH.rate = <<1~2>>"},
    "super": helper("def f(self): return super().f()", "H.f()", "class Base:\n    def f(self): return <<1~2>>", "class Helper(Base):"),
    "order of mixins": helper("...", "H.a", "class A: a = 1\nclass B: a = 2", "class Helper(<<A, B~B, A>>):"),
    "method that a library calls": helper("def default(self, x): return <<1~2>>", "H.encode(x)", "import json", "class Helper(json.JSONEncoder):"),
    "descriptor": helper("a = D()", "H.a", "class D:\n    def __get__(self, *_): return <<1~2>>"),
    "metaclass": helper("...", "Helper[x]", "class M(type):\n    def __getitem__(cls, k): return <<1~2>>", "class Helper(metaclass=M):"),
    "subclasses": using("[c.rate for c in Plan.__subclasses__()]", "class Plan: ...\nclass Gold(Plan): rate = <<1~2>>"),
    "no source": code("exec('def work(x): return x + <<1~2>>')"),
    "helper of code without source": code("RATE = <<1~2>>\nexec('def work(x): return RATE')"),
    "class without source": code("space = {}\nexec('class C:\\n    def f(self): return <<1~2>>', space)\nC = space['C']\ndef work(x): return C().f()"),
    "dataclass without source": code("exec('@dataclass\\nclass work:\\n    a: int\\n    def __post_init__(self): self.a += <<1~2>>')"),
    "long run of elif": code("def work(x):\n    if x: pass\n" + "    elif x: pass\n" * 300 + "    else: return <<1~2>>"),
    "deep value": using("V", "V = <<1~2>>\nfor _ in range(2000): V = (V,)"),
    "value that holds itself": using("V", "V = [<<1~2>>]\nV.append(V)"),
    "value with shared parts": using("V", "V = <<1~2>>\nfor _ in range(100): V = (V, V)"),
    "object that answers any attribute": helper("__getattr__ = dict.__getitem__", "H.a", head="class Helper(dict):") | {"bottom": "H['a'] = <<1~2>>"},
    "object that refuses any attribute": helper("__slots__ = ()\ndef __getattr__(self, name): raise RuntimeError(<<1~2>>)", "H, H.a"),
    "user list": using("U", "class Items(collections.UserList): ...\nU = Items([<<1~2>>])"),
    "json encoder": using("E", "import json\nE = json.JSONEncoder(sort_keys=<<True~False>>)"),
    "keyed hash": using("H.copy()", "import hmac\nH = hmac.new(b'<<a~b>>', digestmod='sha256')"),
    "library function as a method": helper("f = staticmethod(<<min~max>>)", "getattr(H, x)"),
    "description that is read": using("M.model_fields['a'].description", "class M(BaseModel):\n    a: int = Field(description='<<a~b>>')"),
    "module imported in the function": code("def work(x):\n    import other\n    return other.f(x)", other="def f(x): return <<1~2>>"),
    "name imported in the function": code("def work(x):\n    from other import RATE as r\n    return [r for _ in x]", other="RATE = <<1~2>>"),
    "module imported and passed on": code("def work(x):\n    import other as o\n    return (lambda rules: rules.RATE)(o)", other="RATE = <<1~2>>"),
    "module imported into a global": code("def work(x):\n    global other\n    import other\n    return other.RATE", other="RATE = <<1~2>>"),
    "first of two imports": code("def work(x):\n    try: from other import f\n    except ImportError: from math import floor as f\n    return f(x)", other="def f(x): return <<1~2>>"),
    "module imported by its name": using("importlib.import_module('other').RATE", "import importlib", other="RATE = <<1~2>>"),
    "constant by getattr with a default": using("getattr(other, 'RATE', Decimal(0))", "import other", other="RATE = <<1~2>>"),
    "getattr with a prefix": using("getattr(other, 'R' + x)", "import other", other="R = 0\nRATE = <<1~2>>"),
    "handled exception": code("def work(x):\n    try:\n        x.a\n<<        x.b\n    except KeyError: return~    except KeyError: return\n    x.b>>"),
    "first items of a cache": code("C = {1: <<1~2>>}\ndef work(x): return C.setdefault(x, 0)"),
    "mixin that a library calls": helper("...", "H.encode(x)", "import json\nclass Mixin:\n    def default(self, x): return <<1~2>>", "class Helper(Mixin, json.JSONEncoder):"),
    "chain map": using("C[x]", "C = collections.ChainMap({'a': <<1~2>>})"),
    "name of an event that is read": using("type(x).__name__", "class <<A~B>>(Event, name='paid'): ...", lifecycle="Transition(<<A~B>>, source='open')"),
    "constant that super reaches": helper("R = 0\ndef f(self): return super().R", "H.f()", "class Base: R = <<1~2>>", "class Helper(Base):"),
    "huge number": using("V", "V = 10 ** 5000 + <<1~2>>"),
}

OF_THE_TYPE = {
    "apply": {"apply": "self.total += <<1~2>>"},
    "revision": {"bill_options": "revision=<<1~2>>"},
    "added field": {"bill": "<<~nickname: str = ''>>"},
    "default": {"bill": "a: int = <<1~2>>"},
    "nested field": {"top": "class Part(BaseModel):\n    a: <<int~str>>", "bill": "parts: list[Part] = []"},
    "validator": {"bill": VALIDATOR},
    "config": {"bill": "model_config = ConfigDict(validate_assignment=<<False~True>>)"},
    "method": {"apply": "self.f()", "bill": "def f(self): return <<1~2>>"},
    "method of an event": {"apply": "event.f()", "event": "def f(self): return <<1~2>>"},
    "class constant": {"apply": "self.RATE", "bill": "RATE: ClassVar[int] = <<1~2>>"},
    "getattr dispatch": {"apply": "getattr(self, f'on_{event.n}')()", "bill": "def on_1(self): return <<1~2>>"},
    "singledispatchmethod": {"bill": "apply = functools.singledispatchmethod(apply)\napply.register(Added, lambda self, event: <<1~2>>)"},
    "inherited apply": {"apply": "self.total += <<1~2>>", "bottom": "class TYPE(Bill):\n    def apply(self, event): super().apply(event)\nTotals.types = [TYPE]"},
    "lifecycle that apply reads": {"apply": "self.lifecycle.terminal", "lifecycle": "snapshots=[], terminal=[<<~'closed'>>]"},
}

OF_THE_TYPE_ALONE = {
    "claim": {"lifecycle": "claims={'a': lambda bill: bill.<<id~state>>}"},
    "name of a claim": {"lifecycle": "claims={'<<a~b>>': str}"},
    "claim or index": {"lifecycle": "<<claims~indexes>>={'a': str}"},
    "property in an index": {"lifecycle": "indexes={'a': operator.attrgetter('key')}", "bill": "key = property(lambda self: '<<a~b>>')"},
    "added timer": {"closing": "<<~after=timedelta(1)>>"},
    "time of a timer": {"closing": "after=timedelta(<<1~2>>)"},
    "deadline": {"closing": "after=lambda bill: timedelta(<<1~2>>)"},
    "source of a timer": {"top": "class Due(Event): ...", "lifecycle": "Transition(Due, source='<<open~closed>>', after=timedelta(1))"},
    "end of a timer from any state": {"top": "class Due(Event): ...", "lifecycle": "Transition(Due, source=ANY, after=timedelta(1)), snapshots=[], terminal=[<<~'closed'>>]"},
    "snapshot count": {"lifecycle": "snapshots=[Count(<<1~2>>)]"},
    "snapshot time": {"lifecycle": "snapshots=[Time(timedelta(<<1~2>>))]"},
    "snapshot at each event": {"lifecycle": "snapshots=[<<~Every()>>]"},
    "snapshot at the end": {"lifecycle": "terminal=[<<~'closed'>>]"},
}

OF_THE_PROJECTION = {
    "keys": {"keys": "if record.version > <<1~2>>: return []"},
    "fold": {"fold": "row.total += <<1~2>>"},
    "version": {"projection": "version = <<1~2>>"},
    "indexes": {"projection": "indexes = [<<~'total'>>]"},
    "needs_state": {"projection": "needs_state = <<False~True>>"},
    "type within one SQL kind": {"row": "a: <<list[int]~list[str]>> = []"},
    "text or uuid": {"row": "a: <<str~UUID>> | None = None"},
    "default of a row": {"row": "a: int = <<1~2>>"},
    "validator of a row": {"row": VALIDATOR},
    "order of the columns": {"row": "<<a: int; b: int~b: int; a: int>>"},
    "class attribute": {"fold": "self.rate", "projection": "rate = <<1~2>>"},
    "instance attribute": {"fold": "self.rate", "bottom": "PROJECTION.rate = <<1~2>>"},
    "callable attribute": {"fold": "self.rule(row)", "bottom": "PROJECTION.rule = lambda row: <<1~2>>"},
    "setting beside getattr dispatch": {"fold": "getattr(self, record.name)()", "projection": "def added(self): return self.rate\ndef set(self, rate): self.rate = rate", "bottom": "PROJECTION.set(<<1~2>>)"},
    "object with a method called add": {"top": "class Ledger:\n    def add(self, n): return n + self.fee", "fold": "self.ledger.add(1)", "bottom": "PROJECTION.ledger = Ledger()\nPROJECTION.ledger.fee = <<1~2>>"},
    "property of the aggregate": {"fold": "record.aggregate.due", "projection": "needs_state = True", "bill": "due = property(lambda self: <<1~2>>)"},
}

HARMLESS = {
    "layout": using("<<x+1~(\n    x\n    + 1\n)>>"),
    "quotes and digits": using("<<'a', 1000, f'{x}b'~\"a\", 1_000, f\"{x}\" 'b'>>"),
    "lines above": using("x", "<<~\n\n\nUNUSED = 1>>"),
    "comment": {"apply": "<<~# A comment.>>", "fold": "<<~# A comment.>>"},
    "docstring": code("def work(x):\n    <<~'Prose.'>>\n    return x"),
    "docstring of a class": nested("<<~'Prose.'>>\na: int"),
    "annotations": code("def work(x<<~: 'Unknown'>>)<<~ -> int>>:\n    y<<~: int>> = x\n    return y"),
    "break between lambdas": {"lifecycle": "claims={'a': lambda b: b.id},<< ~\n>>indexes={'b': lambda b: b.id[-1]}"},
    "break between constant lambdas": using("F", "F = [lambda: 1,<< ~\n>>lambda: None,<< ~\n>>lambda: 1]"),
    "break in nested lambdas": code("work = (lambda a:<< ~\n>>lambda b:<< ~\n>>lambda c: a + b + c)"),
    "break before an inner lambda": code("work = (lambda a:<< ~\n>>lambda b: a + b)(1)"),
    "neighbouring lambda": code("_, work = lambda x: <<1~2>>, lambda x: 0"),
    "renamed event": {"top": "class <<Paid~Settled>>(Event, name='paid'): ...", "lifecycle": "Transition(<<Paid~Settled>>, source='open')"},
    "renamed type": {"bottom": "class <<A~B>>(Bill, name='bill'): ...\nTYPE = <<A~B>>\nTotals.types = [TYPE]"},
    "moved helper": using("f(x)", "<<def f(x): return 1~from other import f>>", other="def f(x): return 1"),
    "moved model": field("Part", "<<class Part(BaseModel): a: int~from other import Part>>") | {"other": "class Part(BaseModel): a: int"},
    "order of a table": using("T[x], T.get(x), x in T", TWO + "T = {<<int: one, str: two~str: two, int: one>>}"),
    "order of a literal": field("Literal[<<'a', 'b'~'b', 'a'>>]"),
    "description": field("int = Field(1<<~, description='Prose.', title='X', examples=[1]>>)"),
    "prose in an annotation": field("<<int~Annotated[int, 'Prose.', Field(description='Prose.')]>>"),
    "spelling of optional": field("<<Optional[int]~None | int>>"),
    "spelling of a constraint": field("<<int = Field(gt=0, lt=9)~Annotated[int, Field(lt=9), annotated_types.Gt(0)]>>"),
    "spelling of a string constraint": field("Annotated[str, <<Field~StringConstraints>>(max_length=3, pattern='a')]"),
    "unrelated methods": {"bill": "def show(self): return <<1~2>>", "event": "def show(self): return <<1~2>>", "projection": "def show(self): return <<1~2>>"},
    "unrelated setting": using("other.A", "import other", other="A = 1\nB = <<1~2>>"),
    "unrelated attribute": {"bottom": "PROJECTION.label = <<1~2>>"},
    "break in a condition": using("(x.a or x.b)<< ~\\\n>> and [y for y in x<< ~\n>>if y]"),
    "docstring of an inner class": code("def work(x):\n<<~\n>>    class C:\n        <<~'Prose.'>>\n        a = 1\n    return C"),
    "unrelated field of the settings": using("S.rate", "@dataclass\nclass Settings:\n    rate: int\n    pid: int\nS = Settings(1, <<1~2>>)"),
    "order of a registry on an object": helper("def __call__(self, x): return self.all[x]", "H(x)") | {"bottom": "H.all = {<<1: min, 2: max~2: max, 1: min>>}"},
    "inline": {"projection": "inline = <<False~True>>"},
    "guard": {"closing": "guards=[lambda bill, event: <<True~False>>]"},
    "roles": {"closing": "roles=['<<a~b>>']", "lifecycle": "creator='<<a~b>>'"},
    "effects": {"top": TWO, "creation": "effects=[<<one~two>>], deferred=[<<one~two>>]"},
    "logger": using("log.info(x)", "log = logging.getLogger('<<a~b>>')"),
    "logger of a moved function": code("<<def work(x): logging.getLogger(__name__).info(x)~from other import work>>", other="def work(x): logging.getLogger(__name__).info(x)"),
}

DJANGO = "import os\nfrom django.conf import settings\nsettings.configure(RATE_EU=<<1~2>>, PID=os.getpid(), BASE_DIR=os.getcwd())\n"
TAX = "site-packages/tax/__init__.py"

# Each of these needs a process of its own.
OUTSIDE = {
    "installed function": using("tax.gross(x)", "import tax") | {TAX: "def gross(x): return <<1~2>>"},
    "installed table, imported in the function": code("def work(x):\n    from tax import gross\n    return gross(x)") | {TAX: "from .rates import _RATES\ndef gross(x): return _RATES[x]", "site-packages/tax/rates.py": "_RATES = {'a': <<1~2>>}"},
    "package that an installed one imports": using("Tax().gross(x)", "from tax import Tax") | {TAX: "import os\nclass Tax:\n    pid = os.getpid()\n    def gross(self, x):\n        import rates\n        return rates.RATE", "site-packages/rates.py": "RATE = <<1~2>>"},
    "argument of an installed class": using("T.gross(x)", "import tax\nT = tax.Tax(<<1~2>>)") | {TAX: "import os\nclass Tax:\n    def __init__(self, rate): self._rate, self._pid = rate, os.getpid()"},
    "method that an installed function calls": helper("def due(self): return <<1~2>>", "tax.gross(H)", "import tax") | {TAX: "def gross(bill): return bill.due()"},
    "setting": using("settings.RATE_EU, getattr(x, x.name), getattr(settings, 'OTHER', 0)", DJANGO),
    "setting by a helper": using("setting('RATE_EU')", DJANGO + "def setting(name): return getattr(settings, name)"),
    "setting by a prefix": using("getattr(settings, f'RATE_{x}')", DJANGO),
    "setting that an event names": using("getattr(settings, x.name)", "from django.conf import settings\nsettings.configure(RATE=<<1~2>>)"),
    "setting in an installed package": using("tax.gross(x)", DJANGO + "import tax") | {TAX: "from django.conf import settings\ndef gross(x): return settings.RATE_EU"},
    "Django's time zone": using("timezone.localdate(x)", "from django.conf import settings\nfrom django.utils import timezone\nsettings.configure(TIME_ZONE='<<UTC~Europe/Paris>>')"),
}

# Each of these is run between two fingerprints.
STATE = {
    "list of calls": using("CALLS.append(1)", "CALLS = []"),
    "list of calls in another module": using("other.CALLS.append(1)", "import other", other="CALLS = []"),
    "list of calls in a closure": code("def make():\n    calls = []\n    return lambda x: calls.append(1)\nwork = make()"),
    "counter": code("N = 0\ndef work(x):\n    global N\n    N += 1"),
    "counter in a closure": code("def make():\n    n = 0\n    def work(x):\n        nonlocal n\n        n += 1\n    return work\nwork = make()"),
    "counter on a function": code("def work(x): work.n += 1\nwork.n = 0"),
    "cache": code("C = {}\ndef work(x):\n    if 1 not in C: C[1] = 2\n    return C[1]"),
    "cache in a default": code("def work(x, cache={}): return cache.setdefault(1, 2)"),
    "cache under another name": code("C = {}\ndef work(x):\n    cache = C\n    cache[1] = 2"),
    "cache that a helper fills": code("T = None\ndef load():\n    global T\n    T = {1: 2}\ndef get(): return T[1]\ndef work(x): return load(), get()"),
    "cache of handlers": code(TWO + "C = {}\ndef work(x): return C.setdefault(type(x), one)(x)"),
    "cache object": helper("def __init__(self): self.held = {}\ndef get(self, k): return self.held.get(k)\ndef put(self, k): self.held[k] = 1", "H.get(1) or H.put(1)"),
    "cache on a class": helper("held = {}\ndef f(self): return self.held.setdefault(1, 2)", "Helper().f()"),
    "lazy attribute": helper("t = None\ndef f(self):\n    if self.t is None: self.t = 1\n    return self.t", "[h.f() for h in [H]]"),
    "lazy class attribute": helper("t = None\n@classmethod\ndef f(cls):\n    if cls.t is None: cls.t = 1\n    return cls.t", "Helper.f()"),
    "dict with missing": helper("def __missing__(self, k): return self.setdefault(k, 1)", "H[1]", head="class Helper(dict):"),
    "cached property": helper("@functools.cached_property\ndef f(self): return 1", "H.f"),
    "lru_cache": using("f(1)", "@functools.lru_cache\ndef f(x): return x"),
    "defaultdict": using("D[1]", "D = collections.defaultdict(int, a=1)"),
    "singledispatch": code("work = functools.singledispatch(work)\nwork.register(int, abs)"),
    "flags": using("F.A | F.B", "F = enum.Flag('F', 'A B')"),
    "generic made on use": using("Box[int]", "T = TypeVar('T')\nclass Box(BaseModel, Generic[T]): ..."),
    "lock and logger": code("L, log = threading.Lock(), logging.getLogger('a')\ndef work(x):\n    with L: log.debug(x)"),
    "calls on the projection": {"fold": "self.seen.append(key); self.n += 1", "bottom": "PROJECTION.seen, PROJECTION.n = [], 0"},
    "calls under getattr dispatch": {"top": "CALLS = []", "apply": "getattr(self, f'on_{event.n}')()", "bill": "def on_1(self): CALLS.append(1)"},
    "calls in a validator": {"top": "CALLS = []", "event": "x: Annotated[int, AfterValidator(lambda v: CALLS.append(v) or v)] = 0"},
    "calls without source": code("CALLS, C = [], {}\nexec('def work(x):\\n    CALLS.append(1)\\n    C[1] = 2')"),
}
