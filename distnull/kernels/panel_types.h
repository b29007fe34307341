/* Instantiates the kernels of one instruction set for each kind of panel. */

#define KIND f32x16
#define REAL float
#define ROW_BYTES 64
#define VECTOR_BYTES REGISTER_BYTES
#include "panel_body.h"

#define KIND f64x8
#define REAL double
#define ROW_BYTES 64
#define VECTOR_BYTES REGISTER_BYTES
#include "panel_body.h"

#define KIND f64x1
#define REAL double
#define ROW_BYTES 8
#define VECTOR_BYTES 8
#include "panel_body.h"

#undef ISA
#undef TARGET
#undef REGISTER_BYTES
