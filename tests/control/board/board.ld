/* QEMU's mps2-an500, cut down to a common Cortex-M7: 1 MB of flash, and 512 kB of RAM with the stack on top. */
MEMORY {
  flash (rx) : ORIGIN = 0, LENGTH = 1M
  ram (rw) : ORIGIN = 0x20000000, LENGTH = 512K
}
ENTRY(reset)
SECTIONS {
  .text : { KEEP(*(.vectors)) *(.text* .rodata*) } > flash
  .init_array : { init_start = .; KEEP(*(.init_array*)) init_end = .; } > flash
  .ARM.exidx : { *(.ARM.exidx*) } > flash
  .data : ALIGN(8) { data_start = .; *(.data*) data_end = .; } > ram AT > flash
  .bss : ALIGN(8) { *(.bss* COMMON) . = ALIGN(8); bss_end = .; } > ram
  data_source = LOADADDR(.data);
  stack_top = ORIGIN(ram) + LENGTH(ram);
}
