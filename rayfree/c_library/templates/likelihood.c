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
        hits[n].time = floor((hits[n].time - *time_zero) / GRAIN + 0.5001357) * GRAIN;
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

static void add_row(Rows *rows, size_t sensor, double datum, double weight, double later) {
    float row[FIELDS];
    memcpy(row, SENSOR_ROWS + sensor * FIELDS, sizeof row);
    row[DATUM] = datum;
    row[WEIGHT] = weight;
    row[INFORMATION_WEIGHT] = weight;
    float *lane = rows->blocks + rows->count / WIDTH * FIELDS * WIDTH + rows->count % WIDTH;
    for (int field = 0; field < FIELDS; field++) {
        lane[field * WIDTH] = field == LATER ? later : row[field];
    }
    rows->count++;
}

static void add_hits(Rows *rows, const char *serves, const Hit *hits, size_t count,
                     const double *photons_on, double power) {
    for (size_t n = 0; n < count; n++) {
        size_t sensor = hits[n].sensor;
        int is_first = n == 0 || hits[n - 1].sensor != sensor;
        if (!serves[sensor] || (FIRST_HITS && !is_first)) continue;
        double weight = power / (1 + photons_on[sensor] / DISPERSION);
        double photons = FIRST_HITS ? photons_on[sensor] : photons_of(hits[n].charge);
        double time = hits[n].time + MERGE / 2 * (1 - 1 / fmax(photons, 1));
        add_row(rows, sensor, time, FIRST_HITS ? weight : weight * photons, fmax(photons - 1, 0));
    }
}

/* Returns 0 if there is no memory. */
static int bind(rayfree_event *event, const Hit *hits, size_t count, const char *on) {
    double *photons_on = calloc(SENSORS, sizeof *photons_on);
    if (!photons_on) return 0;
    for (size_t n = 0; n < count; n++) photons_on[hits[n].sensor] += photons_of(hits[n].charge);
    double power = power_of(count);
    int sum = 0;
    for (; sum < SUMS; sum++) {
        Rows *rows = &event->rows[sum];
        size_t most = SUM[sum].is_of_hits ? count : SENSORS;
        rows->blocks = calloc((most / WIDTH + 1) * FIELDS * WIDTH, sizeof(float));
        if (!rows->blocks) break;
        if (SUM[sum].is_of_hits) {
            add_hits(rows, SUM[sum].serves, hits, count, photons_on, power);
            continue;
        }
        for (size_t sensor = 0; sensor < SENSORS; sensor++) {
            if (!on[sensor] || !SUM[sum].serves[sensor]) continue;
            add_row(rows, sensor, photons_on[sensor], power, 0);
        }
    }
    free(photons_on);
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
        is_sound = sensor < SENSORS;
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

double rayfree_nll(const rayfree_event *event, int event_class, const double *parameters,
                   double *gradient) {
    if (!event || event_class < 0 || event_class >= RAYFREE_CLASSES) return NAN;
    double azimuth = value_of(AZIMUTH, parameters);
    double zenith = value_of(ZENITH, parameters);
    double energy = value_of(ENERGY, parameters);

    float state[STATE_SIZE];
    for (int slot = 0; slot < STATE_SIZE; slot++) state[slot] = slot == CLASS_SLOT ? event_class : 0;
    for (size_t n = 0; n < LENGTH(PLAIN); n++) state[PLAIN[n].slot] = value_of(PLAIN[n], parameters);
    state[T.slot] = value_of(T, parameters) - event->time_zero;
    state[ENERGY.slot] = log(energy);
    float *travel = state + AZIMUTH.slot;
    travel[0] = -sin(zenith) * cos(azimuth);
    travel[1] = -sin(zenith) * sin(azimuth);
    travel[2] = -cos(zenith);

    double nll = 0;
    double by_state[STATE_SIZE] = {0};
    double information[STATE_SIZE * STATE_SIZE] = {0};
    for (int sum = 0; sum < SUMS; sum++) {
        const Rows *rows = &event->rows[sum];
        int64_t first = 0;
        int64_t last = (rows->count + WIDTH - 1) / WIDTH;
        SUM[sum].kernel(1, &first, &last, state, rows->blocks, SUM[sum].weights, &nll, by_state,
                        information);
    }

    for (size_t n = 0; n < LENGTH(PLAIN); n++) put(gradient, PLAIN[n], by_state[PLAIN[n].slot]);
    const double *by_travel = by_state + AZIMUTH.slot;
    double outward = by_travel[0] * cos(azimuth) + by_travel[1] * sin(azimuth);
    double sideways = by_travel[0] * sin(azimuth) - by_travel[1] * cos(azimuth);
    put(gradient, AZIMUTH, sin(zenith) * sideways);
    put(gradient, ZENITH, sin(zenith) * by_travel[2] - cos(zenith) * outward);
    put(gradient, ENERGY, by_state[ENERGY.slot] / energy);
    return nll;
}
