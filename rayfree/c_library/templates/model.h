/* All that the code of likelihood.c knows of one model. */

enum {
    SENSORS = {{ ids | length }},
    FIELDS = {{ rows.shape[1] }},
    WIDTH = {{ width }},
    STATE_SIZE = {{ hypothesis.state_size }},
    CLASS_SLOT = {{ hypothesis.slot(hypothesis.classes.column) if hypothesis.classes else -1 }},
    SUMS = {{ sums | length }},
{% for name, field in fields.items() %}
    {{ name }} = {{ field }},
{% endfor %}
    LATER = {{ readout.later_field }},
    FIRST_HITS = {{ readout.is_first_hit | int }},
    CONTEXT_SIZE = {{ readout.context_size }},
    SLIDING_SLOT = {{ anchor.slot }},
    /* The first so many sums give the further entries of an all-sensor net's state. */
    FURTHER = {{ sums | selectattr("term", "eq", "nearness") | list | length }},
    FITS_TIME = {{ ("t" in hypothesis.parameters) | int }}
};

static const double GRAIN = {{ timing.grain | numbers }};
static const double SPAN = {{ timing.span | numbers }};
static const double ROUNDING_OFFSET = {{ rounding_offset | numbers }};
static const double TIME_SCALE = {{ time_scale | numbers }};
static const double KNEE = {{ readout.knee | numbers }};
static const double REACH = {{ readout.reach | numbers }};
static const double CENTRE[] = { {{ anchor.centre | numbers }} };
static const double ANCHOR_WIDTH = {{ anchor.width | numbers }};
static const double GAIN = {{ readout.gain | numbers }};
static const double MERGE = {{ readout.merge | numbers }};
static const double DISPERSION = {{ readout.dispersion | numbers }};
static const double LAST_CHARGE = {{ readout.last_charge | numbers }};
static const double PHOTONS[] = { {{ readout.photons | numbers }} };
static const double POWER_HITS[] = { {{ readout.tempering_hits | numbers }} };
static const double POWERS[] = { {{ readout.tempering_powers | numbers }} };

static const int64_t IDS[SENSORS] = { {{ ids | numbers }} };
static const char ON[SENSORS] = { {{ on | numbers }} };
static const float MODULE_PLACES[SENSORS * 3] = { {{ module_places | numbers }} };
static const float SENSOR_ROWS[SENSORS * FIELDS] = { {{ rows | numbers }} };

typedef struct {
    int place; /* among the fitted ones, or -1 */
    double held;
    int slot; /* in the state */
} Parameter;

{% for name in ("x", "t", "azimuth", "zenith", "energy") %}
{% set one = parameters[name] %}
static const Parameter {{ name | upper }} = { {{ one.place }}, {{ one.held | numbers }}, {{ one.slot }} };
{% endfor %}

/* Those that are entries of the state as they are. */
static const Parameter PLAIN[] = {
{% for one in parameters.values() if one.name not in ("azimuth", "zenith", "energy") %}
    { {{ one.place }}, {{ one.held | numbers }}, {{ one.slot }} },
{% endfor %}
};

typedef void Kernel(int64_t count, const int64_t *first_block, const int64_t *last_block,
                    const float *states, const float *blocks, const float *weights, double *nll,
                    double *gradient, double *information);

{% for one in sums %}
Kernel {{ one.symbol }};
static const float WEIGHTS_{{ loop.index }}[] = { {{ one.weights | numbers }} };
static const char SERVES_{{ loop.index }}[SENSORS] = { {{ one.sensors | numbers }} };
{% endfor %}

typedef enum { NEARNESS, HIT, SPREAD, CHARGE } Term;

static const struct {
    Kernel *kernel;
    const float *weights;
    const char *serves;
    Term term;
} SUM[SUMS] = {
{% for one in sums %}
    { {{ one.symbol }}, WEIGHTS_{{ loop.index }}, SERVES_{{ loop.index }}, {{ one.term | upper }} },
{% endfor %}
};
