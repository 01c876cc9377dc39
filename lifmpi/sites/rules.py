"""The rules of thumb by which sites count as one station, and by which neighbours in space and time are mixed."""

# The distance within a station, over the usual one between stations. Close pairs are a design for seeing short
# distances, and the likelihood copes with them, so only stations of several readings get the wider limit.
STATION_WIDTH, CROWDED_STATION_WIDTH, CROWD = 1e-4, 0.03, 5.0
FEWEST_STATIONS = 4  # fewer show no usual distance
STATION_SAMPLE = 4096  # sites that are looked at before all are
STATIONS_BY_CHANCE = 1e-3  # how likely so many short distances may be among random sites
COPY_VARIANCE = 0.01  # within stations, over that between neighbours: less is no measurement's noise

TIME_STRETCHES = tuple(4.0**power for power in (0, 1, -1, 2, -2, 3, -3, 4, -4))  # the plainest first, which wins ties
STRETCH_BLOCKS = (2, 2, 2, 2, 4, 4, 4, 4, 8, 8, 8, 16, 16, 16)  # neighbours chosen at a time; the first matter most
MOST_STRETCHES = 3  # each costs a search for every site
STRETCH_SAMPLE, STRETCH_CANDIDATES = 96, 768  # sites that judge the mix, and those drawn to find so many that count
LEAST_STRETCH_GAIN = 1e-4  # in the mean log standard deviation, for a further stretch to be worth its search

# A block's sites must lie within this share of the distance to the last of the neighbours that stand for so many. Among
# even sites nearly all do. The centre of a block that spans a gap is about as far from them as from its neighbours.
WIDEST_BLOCK, BLOCK_NEIGHBOURHOOD = 0.6, 20
