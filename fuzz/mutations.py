"""Random damage, with a leaning towards what parsers get wrong: lengths, counts and cuts."""

import re
from random import Random

EXTREMES = (0, 1, 2, 5, 8, 14, 255, 2**16, 2**20, 10**6, 2**31 - 1, 2**31, 2**32 - 1)


def mutate(data: bytes, random: Random) -> bytes:
    changed = bytearray(data)
    for _ in range(random.choice((1, 1, 1, 2, 3, 8))):
        if not changed:
            break
        at, other = (random.randrange(len(changed)) for _ in range(2))
        length = random.choice((1, 4, 8, 40, 400))
        match random.randrange(12):
            case 0 | 1:
                changed[at] ^= 1 << random.randrange(8)
            case 2 | 3:
                changed[at] = random.randrange(256)
            case 4 | 5:
                at -= at % 4
                changed[at : at + 4] = random.choice(EXTREMES).to_bytes(4, "little")
            case 6 | 7:
                if digits := re.compile(rb"\d+").search(bytes(changed), at):
                    number = random.choice((*EXTREMES, -1, 10**18, 10**40))
                    changed[digits.start() : digits.end()] = b"%d" % number
            case 8:
                changed[at : at + length] = changed[other : other + length]
            case 9:
                changed[at:at] = changed[other : other + length] * random.choice((1, 1, 300))
            case 10:
                del changed[at : at + length]
            case 11:
                del changed[at:]
    return bytes(changed)
