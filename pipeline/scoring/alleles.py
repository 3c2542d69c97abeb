"""Whether a record's alleles are those of a model's variant, and which way round."""

_COMPLEMENT = {"A": "T", "T": "A", "C": "G", "G": "C"}
# PLINK writes 0 for an allele that it never saw, and a gVCF lists one for "any other".
_UNSEEN = ("", "0", ".", "<NON_REF>", "<*>", "<X>")


class Fit:
    """Flags for how two pairs of alleles agree on one strand. An enum would be twice as slow."""

    FITS = 1
    SWAPPED = 2  # the data counts the model's other allele
    ONE_SEEN = 4  # the data knows only one of the two
    SURPLUS = 8  # it also counts ALT alleles that the model does not
    PART = 16  # it has only some of the ALT alleles that the model sums
    TURNED_INDEL = 32  # swapped, or else an insertion where the model has a deletion
    FOREIGN = 64  # no fit, and not a base in common: a sign of another genome build
    NO_TURN = 128  # not single bases, so it says nothing of the strand


def seen(alleles: str) -> list[str]:
    return [allele for allele in alleles.upper().split(",") if allele not in _UNSEEN]


def _trimmed(alt: str, ref: str) -> tuple[str, str]:
    """Without the bases that a longer allele of the same record added to both."""
    while len(alt) > 1 and len(ref) > 1 and alt[-1] == ref[-1]:
        alt, ref = alt[:-1], ref[:-1]
    return alt, ref


def _pairs(alts: list[str], refs: list[str]) -> list[tuple[str, str]]:
    return [_trimmed(alt, refs[0]) for alt in alts]


def _compare(effect: list[str], other: list[str], counted: list[str], rest: list[str]) -> int:
    if not (effect and other and counted and rest):
        known = counted + rest
        if (effect, other) == (counted, rest):
            return Fit.FITS | Fit.ONE_SEEN
        if not known or (counted and rest):
            return 0
        ours = (effect, other) if counted else (other, effect)
        for alleles, swapped in zip(ours, (0, Fit.SWAPPED), strict=True):
            if set(known) <= set(alleles) and (len(alleles) == 1 or not swapped):
                return Fit.FITS | Fit.ONE_SEEN | swapped
        return 0
    wanted, theirs = set(_pairs(effect, other)), set(_pairs(counted, rest))
    for swapped in 0, Fit.SWAPPED:
        if shared := wanted & theirs:
            indel = any(a.startswith(b) or b.startswith(a) for a, b in shared)
            return (
                Fit.FITS
                | swapped
                | Fit.SURPLUS * bool(theirs - wanted)
                | Fit.PART * bool(wanted - theirs)
                | Fit.TURNED_INDEL * bool(swapped and indel)
            )
        theirs = {pair[::-1] for pair in theirs}
    return 0


def _on_strand(alleles: list[str], other_strand: bool) -> list[str]:
    """Only single bases can be turned: an indel on the other strand has another position."""
    return [_COMPLEMENT[allele] for allele in alleles] if other_strand else alleles


def orient(effect: str, other: str, counted: str, rest: str) -> tuple[int, int]:
    """The `Fit` of the model's two alleles to the data's, as written and on the other strand."""
    ours, theirs = (seen(effect), seen(other)), (seen(counted), seen(rest))
    single = all(allele in _COMPLEMENT for allele in ours[0] + ours[1])
    written = _compare(*ours, *theirs) | Fit.NO_TURN * (not single)
    if not written & Fit.FITS:
        left, right = ({allele[0] for side in one for allele in side} for one in (ours, theirs))
        written |= Fit.FOREIGN * bool(left and right and left.isdisjoint(right))
    if not (single and ours[0] and ours[1]):
        return written, 0
    return written, _compare(_on_strand(ours[0], True), _on_strand(ours[1], True), *theirs)


def wanted_alts(effect: str, other: str, counted: str, rest: str, other_strand: bool) -> list[int]:
    """Which of a record's ALT alleles, counting from 1, belong to the model's variant."""
    pairs = _pairs(*(_on_strand(seen(alleles), other_strand) for alleles in (effect, other)))
    listed = enumerate(_pairs(counted.upper().split(","), seen(rest)), 1)
    return [i for i, pair in listed if pair in pairs or pair[::-1] in pairs]
