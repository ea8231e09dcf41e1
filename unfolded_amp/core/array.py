"""How the M antennas are laid out."""

from pydantic import PositiveInt

from unfolded_amp.core.errors import InputError
from unfolded_amp.core.settings import Settings


class AntennaArray(Settings):
    """Antennas in the order of site, polarisation, row and column. The columns follow from M.

    Model: each site has a panel of half-wavelength rows and columns for each polarisation.
    Assumes: nothing of the phases across a panel, unless it is `calibrated`.
    Settings: the fields below. The defaults are the paper's linear array.
    Shapes: M = sites x polarisations x rows x columns.
    """

    sites: PositiveInt = 1
    polarisations: PositiveInt = 1
    rows: PositiveInt = 1
    calibrated: bool = True

    def lines(self) -> int:
        """The rows of all panels together."""
        return self.sites * self.polarisations * self.rows

    def shape(self, antennas: int) -> tuple[int, int, int, int]:
        """The numbers of sites, polarisations, rows and columns."""
        if antennas % self.lines():
            raise InputError(
                f"{antennas} antennas do not fill an array of sites={self.sites}, polarisations="
                f"{self.polarisations} and rows={self.rows}: M must be a multiple of {self.lines()}"
            )
        return self.sites, self.polarisations, self.rows, antennas // self.lines()


LINE = AntennaArray()


class ArraySettings(Settings):
    array: AntennaArray | None = None  # by default a sweep's own, and otherwise one line
