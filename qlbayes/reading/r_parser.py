"""rdata's parser, taught to step over what fitted models and raw vectors put in a file.

The types are those of R's serialize.c. This module needs rdata, so it is imported late.
"""

import re
from typing import Any

import numpy as np
from rdata.parser import DEFAULT_ALTREP_MAP, RObject, parse_data
from rdata.parser._parser import BYTECODE_SPECIAL_SET, parse_r_object_info
from rdata.parser._xdr import ParserXDR

_WEAK_REFERENCE = 23
_RAW = 24
_NAMESPACE = 249
_GLOBAL_ENVIRONMENT = 253
# Types that rdata lacks, and one that it knows which is stored in the same way.
_STORED_LIKE = {
    247: _NAMESPACE,  # a persistent name
    248: _NAMESPACE,  # a package
    250: _GLOBAL_ENVIRONMENT,  # the base namespace
    252: _GLOBAL_ENVIRONMENT,  # the value of a promise that has not been evaluated
}
_IN_BYTECODE = {kind.value for kind in BYTECODE_SPECIAL_SET}  # these come without flags


def parse(content: bytes, kind: str) -> Any:
    """The tree of an uncompressed "rds" or "rda" file."""
    header = re.match(rb"(RDX[23]\n)?X\n", content)
    if header is None:  # saved as ASCII
        return parse_data(content, extension=f".{kind}")
    body = memoryview(content)[header.end() :]
    return _Parser(body, expand_altrep=True, altrep_constructor_dict=DEFAULT_ALTREP_MAP).parse_all()


class _Parser(ParserXDR):
    def parse_R_object(
        self, reference_list: Any = None, bytecode_rep_list: Any = None, info_int: Any = None
    ) -> RObject:
        references = [] if reference_list is None else reference_list
        if info_int in _IN_BYTECODE:
            return super().parse_R_object(references, bytecode_rep_list, info_int)
        start = self.file.tell()
        flags = self.parse_int()
        kind = flags & 0xFF
        if kind in (_RAW, _WEAK_REFERENCE):
            return self._step_over(flags, references)
        if kind in _STORED_LIKE:
            self.file.getbuffer()[start + 3] = _STORED_LIKE[kind]
        self.file.seek(start)
        # An object with flags is stored as usual, even as a constant of a compiled function.
        return super().parse_R_object(references)

    def _step_over(self, flags: int, references: list[RObject]) -> RObject:
        node = RObject(parse_r_object_info(flags), np.empty(0), None)
        if node.info.type.value == _RAW:
            self.parse_string(self.parse_int())
        else:
            references.append(node)
        if node.info.attributes:
            node.attributes = self.parse_R_object(references)
        return node
