/* The likelihood of the model {{ fingerprint }}, exported by rayfree {{ release }}.
 *
 * Units are m, ns, GeV and photo-electrons. Angles are in rad, and say where the particle came from.
 * It is the likelihood of the training's detector, with any nuisances at their nominal values.
{% if is_of_light %}
 * The model has latent parameters, so a hypothesis is that of the light, and not of the particle.
{% endif %}
 * The library keeps no state, so any number of threads may call it.
 */
#ifndef RAYFREE_LIKELIHOOD_H
#define RAYFREE_LIKELIHOOD_H

#include <stddef.h>
#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif

#define RAYFREE_MODEL "{{ fingerprint }}"

/* The place of each parameter in a hypothesis, and their number. */
enum {
{% for name in hypothesis.parameters %}
    RAYFREE_PARAMETER_{{ name | upper }},
{% endfor %}
    RAYFREE_PARAMETERS
};

/* The number of each class of event. A model without classes has just the class 0. */
enum {
{% for name in (hypothesis.classes.names if hypothesis.classes else ["any"]) %}
    RAYFREE_CLASS_{{ name | upper }},
{% endfor %}
    RAYFREE_CLASSES
};

typedef struct rayfree_event rayfree_event;

/* Takes an event's hits in any order, and the ids of the sensors to leave out.
{% if has_text_ids %}
 * The model's sensors have names, so give each one's row in the geometry, from 0, as its id.
{% endif %}
 * `charge` may be NULL, for one photo-electron each. The arrays are not needed afterwards.
 * Returns NULL for an unknown id, a time or charge that is not finite, a negative charge, or no memory.
 * All-sensor nets cannot leave a sensor out, and return NULL for that too.
 */
rayfree_event *rayfree_event_new(size_t hits, const int64_t *sensor_id, const double *time,
                                 const double *charge, size_t sensors_off, const int64_t *off_id);

void rayfree_event_free(rayfree_event *event);

/* -log L of a hypothesis, up to a constant of the event. It means something only within the region
 * that the model was trained on. Unless `gradient` is NULL, it gets the derivative by each parameter.
 * Returns NaN for an event that is NULL, or a class that the model does not have.
 */
double rayfree_nll(const rayfree_event *event, int event_class, const double *parameters,
                   double *gradient);

#ifdef __cplusplus
}
#endif
#endif
