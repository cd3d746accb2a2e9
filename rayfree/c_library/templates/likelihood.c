/* Turns an event into the rows that the kernels sum, by the same steps as `prepare` and `bind`. */

#include <math.h>
#include <stdlib.h>
#include <string.h>

#include "likelihood.h"
#include "model.h"

#define LENGTH(array) (sizeof(array) / sizeof((array)[0]))

typedef struct {
    size_t sensor;
    double time;
    double charge;
} Hit;

typedef struct {
    float *blocks; /* (blocks, FIELDS, WIDTH); the last one is filled up with rows of no weight */
    size_t count;
} Rows;

struct rayfree_event {
    double time_zero;
    Rows rows[SUMS];
};

static int by_id(const void *one, const void *other) {
    int64_t a = *(const int64_t *)one;
    int64_t b = *(const int64_t *)other;
    return (a > b) - (a < b);
}

static int by_time(const void *one, const void *other) {
    const Hit *a = one;
    const Hit *b = other;
    return (a->time > b->time) - (a->time < b->time);
}

static int by_sensor_and_time(const void *one, const void *other) {
    const Hit *a = one;
    const Hit *b = other;
    return a->sensor == b->sensor ? by_time(a, b) : (a->sensor > b->sensor ? 1 : -1);
}

/* SENSORS for an unknown id. */
static size_t sensor_of(int64_t id) {
    const int64_t *known = bsearch(&id, IDS, SENSORS, sizeof id, by_id);
    return known ? (size_t)(known - IDS) : SENSORS;
}

static int64_t whole_weight(Hit hit) { return (int64_t)ceil(fmin(hit.charge, 1e6) * 1024); }

/* By charge, of hits in the order of time. */
static double median_time(const Hit *hits, size_t count) {
    int64_t total = 0;
    int64_t running = 0;
    for (size_t n = 0; n < count; n++) total += whole_weight(hits[n]);
    for (size_t n = 0; n < count; n++) {
        running += whole_weight(hits[n]);
        if (running >= (total + 1) / 2) return hits[n].time;
    }
    return 0;
}

/* Drops far hits, counts times from the median hit, and merges equal hits. Returns how many are left. */
static size_t prepare(Hit *hits, size_t count, double *time_zero) {
    qsort(hits, count, sizeof *hits, by_time);
    double median = median_time(hits, count);
    size_t near = 0;
    for (size_t n = 0; n < count; n++) {
        if (fabs(hits[n].time - median) <= SPAN) hits[near++] = hits[n];
    }
    *time_zero = FITS_TIME ? median_time(hits, near) : 0;
    for (size_t n = 0; n < near; n++) {
        hits[n].time = floor((hits[n].time - *time_zero) / GRAIN + ROUNDING_OFFSET) * GRAIN;
    }
    qsort(hits, near, sizeof *hits, by_sensor_and_time);
    size_t merged = 0;
    for (size_t n = 0; n < near; n++) {
        if (merged && !by_sensor_and_time(&hits[merged - 1], &hits[n])) {
            hits[merged - 1].charge += hits[n].charge;
        } else {
            hits[merged++] = hits[n];
        }
    }
    return merged;
}

static double photons_of(double charge) {
    size_t last = LENGTH(PHOTONS) - 1;
    if (charge >= LAST_CHARGE) return PHOTONS[last] + (charge - LAST_CHARGE) / GAIN;
    double place = charge / LAST_CHARGE * last;
    size_t below = place < last ? (size_t)place : last - 1;
    return PHOTONS[below] + (place - below) * (PHOTONS[below + 1] - PHOTONS[below]);
}

static double power_of(size_t hits) {
    if (hits <= POWER_HITS[0]) return POWERS[0];
    for (size_t n = 1; n < LENGTH(POWERS); n++) {
        if (hits >= POWER_HITS[n]) continue;
        double share = (hits - POWER_HITS[n - 1]) / (POWER_HITS[n] - POWER_HITS[n - 1]);
        return POWERS[n - 1] + share * (POWERS[n] - POWERS[n - 1]);
    }
    return POWERS[LENGTH(POWERS) - 1];
}

/* What a sensor saw in one event. */
typedef struct {
    double photons;
    double later; /* the photons of the pulses after its first, */
    double gaps;  /* and the sum of their asinh(gap / TIME_SCALE) */
} Light;

/* The fields of a context, as `context_of` has them. */
enum { KNOWN, HAS_LATER, SPREAD_OF_LATER, NEAR_CHARGE, FAR_CHARGE, TOWARDS_LIGHT, CONTEXT_END = 8 };

static int is_first(const Hit *hits, size_t n) { return !n || hits[n - 1].sensor != hits[n].sensor; }

static void add_light(Light *light, const Hit *hits, size_t count) {
    double first = 0;
    for (size_t n = 0; n < count; n++) {
        if (is_first(hits, n)) first = hits[n].time;
        double photons = photons_of(hits[n].charge);
        Light *own = &light[hits[n].sensor];
        own->photons += photons;
        own->later += hits[n].time > first ? photons : 0;
        own->gaps += photons * asinh((hits[n].time - first) / TIME_SCALE);
    }
}

static void find_context(float *context, size_t sensor, const Hit *hits, size_t count,
                         const Light *light) {
    double near = 0;
    double far = 0;
    double pull[3] = {0};
    for (size_t n = 0; n < count; n++) {
        size_t other = hits[n].sensor;
        if (other == sensor || !is_first(hits, n)) continue;
        double way[3];
        double squared = 0;
        for (int axis = 0; axis < 3; axis++) {
            way[axis] = (MODULE_PLACES[3 * other + axis] - MODULE_PLACES[3 * sensor + axis]) / REACH;
            squared += way[axis] * way[axis];
        }
        double charge = pow(light[other].photons, 0.7);
        double weight = charge / pow(1 + squared, 2);
        near += charge / pow(1 + 12 * squared, 2);
        far += weight;
        for (int axis = 0; axis < 3; axis++) pull[axis] += weight * way[axis];
    }
    context[KNOWN] = 1;
    context[HAS_LATER] = light[sensor].later > 0;
    context[SPREAD_OF_LATER] = light[sensor].gaps / fmax(light[sensor].later, 1e-9);
    context[NEAR_CHARGE] = log(near + 0.1);
    context[FAR_CHARGE] = log(far + 0.1);
    for (int axis = 0; axis < 3; axis++) context[TOWARDS_LIGHT + axis] = pull[axis] / (far + 1);
}

/* Returns the new row's first field. The next lies WIDTH further on. */
static float *add_row(Rows *rows, size_t sensor, double datum, double weight) {
    float *lane = rows->blocks + rows->count / WIDTH * FIELDS * WIDTH + rows->count % WIDTH;
    for (int field = 0; field < FIELDS; field++) lane[field * WIDTH] = SENSOR_ROWS[sensor * FIELDS + field];
    lane[DATUM * WIDTH] = datum;
    lane[WEIGHT * WIDTH] = weight;
    lane[INFORMATION_WEIGHT * WIDTH] = weight;
    rows->count++;
    return lane;
}

static void add_hits(Rows *rows, int sum, const Hit *hits, size_t count, const Light *light) {
    for (size_t n = 0; n < count; n++) {
        size_t sensor = hits[n].sensor;
        if (!SUM[sum].serves[sensor] || (FIRST_HITS && !is_first(hits, n))) continue;
        if (SUM[sum].term == SPREAD && !(light[sensor].later > 0)) continue;
        double weight = power_of(count) / (1 + light[sensor].photons / DISPERSION);
        double photons = FIRST_HITS ? light[sensor].photons : photons_of(hits[n].charge);
        double time = hits[n].time + MERGE / 2 * (1 - 1 / fmax(photons, 1));
        float *lane = add_row(rows, sensor, time, FIRST_HITS ? weight : weight * photons);
        if (FIRST_HITS) lane[LATER * WIDTH] = fmax(photons - 1, 0);

        float context[CONTEXT_END];
        if (CONTEXT_SIZE) find_context(context, sensor, hits, count, light);
        for (int field = 0; field < CONTEXT_SIZE; field++) {
            lane[(FIELDS - CONTEXT_SIZE + field) * WIDTH] = context[field];
        }
    }
}

static void add_sensors(Rows *rows, int sum, const char *on, const Light *light, double power) {
    double total = 0;
    for (size_t sensor = 0; sensor < SENSORS; sensor++) total += light[sensor].photons;
    if (FURTHER && SUM[sum].term == CHARGE) { /* an all-sensor net takes the total alone */
        add_row(rows, 0, total, 1);
        return;
    }
    for (size_t sensor = 0; sensor < SENSORS; sensor++) {
        if (!on[sensor] || !SUM[sum].serves[sensor]) continue;
        double photons = light[sensor].photons;
        add_row(rows, sensor, KNEE ? KNEE * asinh(photons / KNEE) : photons, power);
    }
}

/* Returns 0 if there is no memory. */
static int bind(rayfree_event *event, const Hit *hits, size_t count, const char *on) {
    Light *light = calloc(SENSORS, sizeof *light);
    if (!light) return 0;
    add_light(light, hits, count);
    int sum = 0;
    for (; sum < SUMS; sum++) {
        Rows *rows = &event->rows[sum];
        int is_of_hits = SUM[sum].term == HIT || SUM[sum].term == SPREAD;
        size_t most = is_of_hits ? count : SENSORS;
        rows->blocks = calloc((most / WIDTH + 1) * FIELDS * WIDTH, sizeof(float));
        if (!rows->blocks) break;
        if (is_of_hits) {
            add_hits(rows, sum, hits, count, light);
        } else {
            add_sensors(rows, sum, on, light, power_of(count));
        }
    }
    free(light);
    return sum == SUMS;
}

rayfree_event *rayfree_event_new(size_t hits, const int64_t *sensor_id, const double *time,
                                 const double *charge, size_t sensors_off, const int64_t *off_id) {
    rayfree_event *event = calloc(1, sizeof *event);
    Hit *kept = calloc(hits + 1, sizeof *kept);
    char *on = malloc(SENSORS);
    int is_sound = event && kept && on;
    if (is_sound) memcpy(on, ON, SENSORS);
    for (size_t n = 0; is_sound && n < sensors_off; n++) {
        size_t sensor = sensor_of(off_id[n]);
        is_sound = sensor < SENSORS && !(FURTHER && ON[sensor]);
        if (is_sound) on[sensor] = 0;
    }
    size_t count = 0;
    for (size_t n = 0; is_sound && n < hits; n++) {
        Hit hit = {sensor_of(sensor_id[n]), time[n], charge ? (float)charge[n] : 1};
        is_sound = hit.sensor < SENSORS && isfinite(hit.time) && isfinite(hit.charge);
        is_sound = is_sound && hit.charge >= 0;
        if (is_sound && on[hit.sensor] && hit.charge > 0) kept[count++] = hit;
    }
    if (is_sound) {
        count = prepare(kept, count, &event->time_zero);
        is_sound = bind(event, kept, count, on);
    }
    free(kept);
    free(on);
    if (is_sound) return event;
    rayfree_event_free(event);
    return NULL;
}

void rayfree_event_free(rayfree_event *event) {
    for (int sum = 0; event && sum < SUMS; sum++) free(event->rows[sum].blocks);
    free(event);
}

static double value_of(Parameter parameter, const double *parameters) {
    return parameter.place < 0 ? parameter.held : parameters[parameter.place];
}

static void put(double *gradient, Parameter parameter, double slope) {
    if (gradient && parameter.place >= 0) gradient[parameter.place] = slope;
}

/* Adds one sum and its gradient by the state. */
static void add_sum(const rayfree_event *event, int sum, const float *state, double *total,
                    double *by_state) {
    double information[(STATE_SIZE + FURTHER) * (STATE_SIZE + FURTHER)] = {0};
    const Rows *rows = &event->rows[sum];
    int64_t first = 0;
    int64_t last = (rows->count + WIDTH - 1) / WIDTH;
    SUM[sum].kernel(1, &first, &last, state, rows->blocks, SUM[sum].weights, total, by_state,
                    information);
}

/* Adds the term that holds a line's vertex near its closest point to the centre, as `Anchor` does. */
static void add_anchor(const float *state, double *nll, double *by_state) {
    if (SLIDING_SLOT < 0 || state[SLIDING_SLOT < 0 ? 0 : SLIDING_SLOT] < 0.5) return;
    const float *vertex = state + X.slot;
    const float *travel = state + AZIMUTH.slot;
    double pull = 0;
    for (int axis = 0; axis < 3; axis++) pull += (vertex[axis] - CENTRE[axis]) * travel[axis] / ANCHOR_WIDTH;
    *nll += 0.5 * pull * pull;
    for (int axis = 0; axis < 3; axis++) {
        by_state[X.slot + axis] += pull * travel[axis] / ANCHOR_WIDTH;
        by_state[AZIMUTH.slot + axis] += pull * (vertex[axis] - CENTRE[axis]) / ANCHOR_WIDTH;
    }
}

/* Returns -log L, and fills in its gradient by the state, which has room for the further entries. */
static double nll_of_state(const rayfree_event *event, float *state, double *by_state) {
    double nearness[FURTHER + 1] = {0};
    double slopes[FURTHER + 1][STATE_SIZE] = { {0} };
    for (int sum = 0; sum < FURTHER; sum++) {
        add_sum(event, sum, state, &nearness[sum], slopes[sum]);
        state[STATE_SIZE + sum] = log(nearness[sum]);
    }
    double nll = 0;
    for (int sum = FURTHER; sum < SUMS; sum++) add_sum(event, sum, state, &nll, by_state);
    for (int sum = 0; sum < FURTHER; sum++) {
        for (int slot = 0; slot < STATE_SIZE; slot++) {
            by_state[slot] += by_state[STATE_SIZE + sum] * slopes[sum][slot] / nearness[sum];
        }
    }
    add_anchor(state, &nll, by_state);
    return nll;
}

double rayfree_nll(const rayfree_event *event, int event_class, const double *parameters,
                   double *gradient) {
    if (!event || event_class < 0 || event_class >= RAYFREE_CLASSES) return NAN;
    double azimuth = value_of(AZIMUTH, parameters);
    double zenith = value_of(ZENITH, parameters);
    double energy = value_of(ENERGY, parameters);

    float state[STATE_SIZE + FURTHER];
    for (int slot = 0; slot < STATE_SIZE; slot++) state[slot] = slot == CLASS_SLOT ? event_class : 0;
    for (size_t n = 0; n < LENGTH(PLAIN); n++) state[PLAIN[n].slot] = value_of(PLAIN[n], parameters);
    state[T.slot] = value_of(T, parameters) - event->time_zero;
    state[ENERGY.slot] = log(energy);
    float *travel = state + AZIMUTH.slot;
    travel[0] = -sin(zenith) * cos(azimuth);
    travel[1] = -sin(zenith) * sin(azimuth);
    travel[2] = -cos(zenith);

    double by_state[STATE_SIZE + FURTHER] = {0};
    double nll = nll_of_state(event, state, by_state);

    for (size_t n = 0; n < LENGTH(PLAIN); n++) put(gradient, PLAIN[n], by_state[PLAIN[n].slot]);
    const double *by_travel = by_state + AZIMUTH.slot;
    double outward = by_travel[0] * cos(azimuth) + by_travel[1] * sin(azimuth);
    double sideways = by_travel[0] * sin(azimuth) - by_travel[1] * cos(azimuth);
    put(gradient, AZIMUTH, sin(zenith) * sideways);
    put(gradient, ZENITH, sin(zenith) * by_travel[2] - cos(zenith) * outward);
    put(gradient, ENERGY, by_state[ENERGY.slot] / energy);
    return nll;
}
