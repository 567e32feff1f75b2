/* A model predictive controller, exported by casadi_penalty 0.2.0. README.md describes it. */
#ifndef GLIDE_H
#define GLIDE_H

#ifdef __cplusplus
extern "C" {
#endif

#define GLIDE_STATES 1
#define GLIDE_CONTROLS 1
#define GLIDE_INTERVALS 2
#define GLIDE_DT 1.0

/* Whatever the status, the control is finite and within its bounds. Only the first can be trusted. */
typedef enum {
  GLIDE_STEP_TAKEN,
  GLIDE_STEP_TOO_LONG,           /* the linear model was far off; the plan needs more steps */
  GLIDE_CONSTRAINTS_RELAXED,     /* no step meets the hard constraints; this one violates them least */
  GLIDE_SUBPROBLEM_NOT_SOLVED,   /* the work allowed did not suffice; the last plan carries on */
  GLIDE_INVALID_NUMBER_DETECTED  /* in the state, or in the model along the plan */
} glide_status_t;

/* What the setters return. After a refusal nothing has changed. */
typedef enum {
  GLIDE_OK,
  GLIDE_UNKNOWN_NAME,
  GLIDE_WRONG_COUNT,
  GLIDE_NOT_FINITE,
  GLIDE_CROSSED_LIMITS
} glide_error_t;

/* One thread at a time may use a controller. Separate controllers share nothing that changes. */
typedef struct glide_s glide_t;

/* The only call that allocates. Returns NULL if there is not enough memory. */
glide_t* glide_create(void);
void glide_destroy(glide_t* self);

/* Go back to the plan, the parameters and the time of the export. */
void glide_reset(glide_t* self);

/* `count` numbers: one value or, for a varying parameter, one value after another for each interval or for
   each mesh point. They last until they are set again. */
glide_error_t glide_set_parameter(glide_t* self, const char* name, const double* values, int count);
/* The time of the next step, which otherwise advances by GLIDE_DT. */
glide_error_t glide_set_time(glide_t* self, double t);
/* The control that rates count from, if the plant did not get the one last returned. */
glide_error_t glide_set_applied(glide_t* self, const double* control);

/* Optional: do most of the next step's work before its state is measured. */
void glide_prepare(glide_t* self);
/* Read GLIDE_STATES numbers, and write GLIDE_CONTROLS. */
glide_status_t glide_step(glide_t* self, const double* state, double* control);

/* The latest step's status, and a status as Python spells it. */
glide_status_t glide_status(const glide_t* self);
const char* glide_status_text(glide_status_t status);

#ifdef __cplusplus
}
#endif
#endif
