CREATE TABLE public.hourly (
    window_start timestamp with time zone NOT NULL,
    window_end timestamp with time zone NOT NULL,
    page text,
    estimate bigint,
    lower bigint,
    upper bigint,
    exact boolean,
    final boolean,
    key_hash_v1 uuid NOT NULL
);
CREATE TABLE public.measures (
    window_start timestamp with time zone NOT NULL,
    window_end timestamp with time zone NOT NULL,
    page text,
    estimate bigint,
    lower bigint,
    upper bigint,
    exact boolean,
    measure text,
    level bigint,
    final boolean,
    key_hash_v1 uuid NOT NULL
);
CREATE TABLE public.overall (
    estimate bigint,
    lower bigint,
    upper bigint,
    exact boolean,
    final boolean,
    key_hash_v1 uuid NOT NULL
);
CREATE TABLE public.sketches (
    window_start timestamp with time zone NOT NULL,
    window_end timestamp with time zone NOT NULL,
    page text,
    estimate bigint,
    lower bigint,
    upper bigint,
    exact boolean,
    sketch bytea,
    hashed_as text,
    measure_definition text,
    final boolean,
    key_hash_v1 uuid NOT NULL
);
INSERT INTO public.hourly VALUES ('2026-03-02 18:00:00+09', '2026-03-02 19:00:00+09', '/home', 60, 47, 77, false, true, '147efabe-2f66-7e91-2acc-df323058fe99');
INSERT INTO public.hourly VALUES ('2026-03-02 18:00:00+09', '2026-03-02 19:00:00+09', '=1+1', 13, 13, 13, true, true, '19f4543c-6ecf-ee08-4404-bfab65976557');
INSERT INTO public.hourly VALUES ('2026-03-02 18:00:00+09', '2026-03-02 19:00:00+09', NULL, 10, 10, 10, true, true, '3973e022-e932-20f9-212c-18d0d0c543ae');
INSERT INTO public.hourly VALUES ('2026-03-02 18:00:00+09', '2026-03-02 19:00:00+09', '/é', 12, 12, 12, true, true, 'db43a24e-67f6-f1a6-c40c-51e4deeec28f');
INSERT INTO public.hourly VALUES ('2026-03-02 19:00:00+09', '2026-03-02 20:00:00+09', '/home', 54, 43, 68, false, true, '147efabe-2f66-7e91-2acc-df323058fe99');
INSERT INTO public.hourly VALUES ('2026-03-02 19:00:00+09', '2026-03-02 20:00:00+09', '=1+1', 12, 12, 12, true, true, '19f4543c-6ecf-ee08-4404-bfab65976557');
INSERT INTO public.hourly VALUES ('2026-03-02 19:00:00+09', '2026-03-02 20:00:00+09', NULL, 11, 11, 11, true, true, '3973e022-e932-20f9-212c-18d0d0c543ae');
INSERT INTO public.hourly VALUES ('2026-03-02 19:00:00+09', '2026-03-02 20:00:00+09', '/é', 7, 7, 7, true, true, 'db43a24e-67f6-f1a6-c40c-51e4deeec28f');
INSERT INTO public.hourly VALUES ('2026-03-02 20:00:00+09', '2026-03-02 21:00:00+09', '/home', 65, 51, 84, false, true, '147efabe-2f66-7e91-2acc-df323058fe99');
INSERT INTO public.hourly VALUES ('2026-03-02 20:00:00+09', '2026-03-02 21:00:00+09', '=1+1', 6, 6, 6, true, true, '19f4543c-6ecf-ee08-4404-bfab65976557');
INSERT INTO public.hourly VALUES ('2026-03-02 20:00:00+09', '2026-03-02 21:00:00+09', NULL, 12, 12, 12, true, true, '3973e022-e932-20f9-212c-18d0d0c543ae');
INSERT INTO public.hourly VALUES ('2026-03-02 20:00:00+09', '2026-03-02 21:00:00+09', '/é', 12, 12, 12, true, true, 'db43a24e-67f6-f1a6-c40c-51e4deeec28f');
INSERT INTO public.measures VALUES ('2026-03-02 18:00:00+09', '2026-03-02 19:00:00+09', NULL, 75, 57, 99, false, 'user', 0, true, '0d274e29-f86d-5cf3-48a4-578f9c8222b1');
INSERT INTO public.measures VALUES ('2026-03-02 18:00:00+09', '2026-03-02 19:00:00+09', '/home', 60, 47, 77, false, 'user', 1, true, '0fddbe99-3da0-dc6a-bf47-452da13a6254');
INSERT INTO public.measures VALUES ('2026-03-02 18:00:00+09', '2026-03-02 19:00:00+09', '=1+1', 6, 6, 6, true, 'buyers', 1, true, '430737be-12f9-03b8-f4e3-592d61af9892');
INSERT INTO public.measures VALUES ('2026-03-02 18:00:00+09', '2026-03-02 19:00:00+09', NULL, 10, 10, 10, true, 'user', 1, true, '7e8a581d-cafc-6d1c-b701-05814de2701b');
INSERT INTO public.measures VALUES ('2026-03-02 18:00:00+09', '2026-03-02 19:00:00+09', '/é', 8, 8, 8, true, 'buyers', 1, true, '8d6868e8-8122-88ce-5826-ed41414dfe5a');
INSERT INTO public.measures VALUES ('2026-03-02 18:00:00+09', '2026-03-02 19:00:00+09', '/é', 12, 12, 12, true, 'user', 1, true, 'bf9325be-1d50-4122-dad2-cb26b3e9488d');
INSERT INTO public.measures VALUES ('2026-03-02 18:00:00+09', '2026-03-02 19:00:00+09', NULL, 40, 35, 47, false, 'buyers', 0, true, 'ce29e1d8-4a19-9202-e80b-fbf6e7f0d3a9');
INSERT INTO public.measures VALUES ('2026-03-02 18:00:00+09', '2026-03-02 19:00:00+09', '=1+1', 13, 13, 13, true, 'user', 1, true, 'e0ad790d-b886-62bf-8884-8dc37d3a4101');
INSERT INTO public.measures VALUES ('2026-03-02 18:00:00+09', '2026-03-02 19:00:00+09', '/home', 31, 31, 31, true, 'buyers', 1, true, 'ee6c710e-050b-c79c-189b-5eb5acec11c2');
INSERT INTO public.measures VALUES ('2026-03-02 18:00:00+09', '2026-03-02 19:00:00+09', NULL, 5, 5, 5, true, 'buyers', 1, true, 'f2ba58bd-0139-48c4-7aa4-3c8d7fb379ed');
INSERT INTO public.measures VALUES ('2026-03-02 19:00:00+09', '2026-03-02 20:00:00+09', NULL, 59, 47, 75, false, 'user', 0, true, '0d274e29-f86d-5cf3-48a4-578f9c8222b1');
INSERT INTO public.measures VALUES ('2026-03-02 19:00:00+09', '2026-03-02 20:00:00+09', '/home', 54, 43, 68, false, 'user', 1, true, '0fddbe99-3da0-dc6a-bf47-452da13a6254');
INSERT INTO public.measures VALUES ('2026-03-02 19:00:00+09', '2026-03-02 20:00:00+09', '=1+1', 5, 5, 5, true, 'buyers', 1, true, '430737be-12f9-03b8-f4e3-592d61af9892');
INSERT INTO public.measures VALUES ('2026-03-02 19:00:00+09', '2026-03-02 20:00:00+09', NULL, 11, 11, 11, true, 'user', 1, true, '7e8a581d-cafc-6d1c-b701-05814de2701b');
INSERT INTO public.measures VALUES ('2026-03-02 19:00:00+09', '2026-03-02 20:00:00+09', '/é', 3, 3, 3, true, 'buyers', 1, true, '8d6868e8-8122-88ce-5826-ed41414dfe5a');
INSERT INTO public.measures VALUES ('2026-03-02 19:00:00+09', '2026-03-02 20:00:00+09', '/é', 7, 7, 7, true, 'user', 1, true, 'bf9325be-1d50-4122-dad2-cb26b3e9488d');
INSERT INTO public.measures VALUES ('2026-03-02 19:00:00+09', '2026-03-02 20:00:00+09', NULL, 44, 37, 54, false, 'buyers', 0, true, 'ce29e1d8-4a19-9202-e80b-fbf6e7f0d3a9');
INSERT INTO public.measures VALUES ('2026-03-02 19:00:00+09', '2026-03-02 20:00:00+09', '=1+1', 12, 12, 12, true, 'user', 1, true, 'e0ad790d-b886-62bf-8884-8dc37d3a4101');
INSERT INTO public.measures VALUES ('2026-03-02 19:00:00+09', '2026-03-02 20:00:00+09', '/home', 40, 34, 47, false, 'buyers', 1, true, 'ee6c710e-050b-c79c-189b-5eb5acec11c2');
INSERT INTO public.measures VALUES ('2026-03-02 19:00:00+09', '2026-03-02 20:00:00+09', NULL, 4, 4, 4, true, 'buyers', 1, true, 'f2ba58bd-0139-48c4-7aa4-3c8d7fb379ed');
INSERT INTO public.measures VALUES ('2026-03-02 20:00:00+09', '2026-03-02 21:00:00+09', NULL, 75, 57, 99, false, 'user', 0, true, '0d274e29-f86d-5cf3-48a4-578f9c8222b1');
INSERT INTO public.measures VALUES ('2026-03-02 20:00:00+09', '2026-03-02 21:00:00+09', '/home', 65, 51, 84, false, 'user', 1, true, '0fddbe99-3da0-dc6a-bf47-452da13a6254');
INSERT INTO public.measures VALUES ('2026-03-02 20:00:00+09', '2026-03-02 21:00:00+09', '=1+1', 3, 3, 3, true, 'buyers', 1, true, '430737be-12f9-03b8-f4e3-592d61af9892');
INSERT INTO public.measures VALUES ('2026-03-02 20:00:00+09', '2026-03-02 21:00:00+09', NULL, 12, 12, 12, true, 'user', 1, true, '7e8a581d-cafc-6d1c-b701-05814de2701b');
INSERT INTO public.measures VALUES ('2026-03-02 20:00:00+09', '2026-03-02 21:00:00+09', '/é', 10, 10, 10, true, 'buyers', 1, true, '8d6868e8-8122-88ce-5826-ed41414dfe5a');
INSERT INTO public.measures VALUES ('2026-03-02 20:00:00+09', '2026-03-02 21:00:00+09', '/é', 12, 12, 12, true, 'user', 1, true, 'bf9325be-1d50-4122-dad2-cb26b3e9488d');
INSERT INTO public.measures VALUES ('2026-03-02 20:00:00+09', '2026-03-02 21:00:00+09', NULL, 42, 36, 51, false, 'buyers', 0, true, 'ce29e1d8-4a19-9202-e80b-fbf6e7f0d3a9');
INSERT INTO public.measures VALUES ('2026-03-02 20:00:00+09', '2026-03-02 21:00:00+09', '=1+1', 6, 6, 6, true, 'user', 1, true, 'e0ad790d-b886-62bf-8884-8dc37d3a4101');
INSERT INTO public.measures VALUES ('2026-03-02 20:00:00+09', '2026-03-02 21:00:00+09', '/home', 36, 32, 40, false, 'buyers', 1, true, 'ee6c710e-050b-c79c-189b-5eb5acec11c2');
INSERT INTO public.measures VALUES ('2026-03-02 20:00:00+09', '2026-03-02 21:00:00+09', NULL, 6, 6, 6, true, 'buyers', 1, true, 'f2ba58bd-0139-48c4-7aa4-3c8d7fb379ed');
INSERT INTO public.overall VALUES (128, 93, 173, false, true, 'e3b0c442-98fc-1c14-9afb-f4c8996fb924');
INSERT INTO public.sketches VALUES ('2026-03-02 18:00:00+09', '2026-03-02 19:00:00+09', '/home', 60, 47, 77, false, '\x43564d4201000000200000002000000029230000000000004557f55179cff9434b62631962ef470074b5d42842f7e7013da57c7f043ce0049a8a50c8643ef5051bc4c3af8cfb730d75a39e7768bb8c0fd97bde9d0087910f3aca08be11472311986e3a796e2b4f16dcdbcc06ee58f817bfc5e17c074e551ee13e4ef166a32c1f4c2cd798e195442079ff0f3307c4c42077d49ecbdb11aa23429e54a61272f1245c30baa98e1638297b470f7026de15301d32a59709177830558f1b91bdf5c030f894b2a42c69e43434eb15a5b757123528321b66bed6de358439a7fcbc105036c62da1884a6d7236f4630bf7e75abc39bef1970a813a3f3a9f78449d7bf69c3a8a2a59c08b7b653c73a883715518b73e00c5b01811f7ee3eef4e567292479543063d5766', 'text', 'user', true, '147efabe-2f66-7e91-2acc-df323058fe99');
INSERT INTO public.sketches VALUES ('2026-03-02 18:00:00+09', '2026-03-02 19:00:00+09', '=1+1', 13, 13, 13, true, '\x43564d4201000000200000000d000000292300000000000000000000000000803ad0729301a32c11e25f44808b7b2f11d0e5fa2543c8601d4c2cd798e1954420a2b0c38d31408f22744e04dd5fca3539ed7f4749a7564a4754af9f10d5146b47630f1ce6eb9f0b4ade6ece2dfa1b584cf92d1e5e2a370f4de0b3cec940dbab54c81c3fc5b8d54865713056bf', 'text', 'user', true, '19f4543c-6ecf-ee08-4404-bfab65976557');
INSERT INTO public.sketches VALUES ('2026-03-02 18:00:00+09', '2026-03-02 19:00:00+09', NULL, 10, 10, 10, true, '\x43564d4201000000200000000a000000292300000000000000000000000000805dfe6057dabb0a031a466af6cdca130ed0e5fa2543c8601df8d4fdd80314382437543c8d663bd54554af9f10d5146b47517a8613b6e3b95a38b6c6f0dead086b7f2949d4e2cb0074aca232e555aa247566dc36b0', 'text', 'user', true, '3973e022-e932-20f9-212c-18d0d0c543ae');
INSERT INTO public.sketches VALUES ('2026-03-02 18:00:00+09', '2026-03-02 19:00:00+09', '/é', 12, 12, 12, true, '\x43564d4201000000200000000c000000292300000000000000000000000000804b62631962ef47006d0194c80437b408406545aaa537db0e2a453d6f4018274c64280f921604bb5f129453c6ab67b46647966c9b779fe56991490e26d2a7246fe4f11d0fceba7e70f455bd100d3ea370e4243a4429f6dc79e91e640794274c7b1f9fdd26', 'text', 'user', true, 'db43a24e-67f6-f1a6-c40c-51e4deeec28f');
INSERT INTO public.sketches VALUES ('2026-03-02 19:00:00+09', '2026-03-02 20:00:00+09', '/home', 54, 43, 68, false, '\x43564d4201000000200000002000000029230000000000002a453d6f4018274ca94268fc6b15ae0174b5d42842f7e7013da57c7f043ce0049a8a50c8643ef50555d3073b4c21c309406545aaa537db0e69f80b54a5ef02103ad0729301a32c11986e3a796e2b4f16bfc5e17c074e551ecd91a9b5c0ab841ee13e4ef166a32c1fa2b0c38d31408f2272c633917f5bb8270ea60f6d558b5f2e0928d1f45941523134eb15a5b75712358439a7fcbc1050369a6faab497d70437744e04dd5fca3539bef1970a813a3f3af2535759ee72c53d73a883715518b73e001e4030d2a86642a99535c2eaa740442a43e92c0c123645dccd950519744e4537543c8d663bd54554af9f10d5146b47a474d34ed2fb7b47ec85fef4ae08c349630f1ce6eb9f0b4a6344785b', 'text', 'user', true, '147efabe-2f66-7e91-2acc-df323058fe99');
INSERT INTO public.sketches VALUES ('2026-03-02 19:00:00+09', '2026-03-02 20:00:00+09', '=1+1', 12, 12, 12, true, '\x43564d4201000000200000000c0000002923000000000000000000000000008074b5d42842f7e7013da57c7f043ce004d97bde9d0087910f72c633917f5bb8279c7ac1549856723c2a43e92c0c123645758c48cab28d905c129453c6ab67b46647966c9b779fe569df7f0e37d64f7f6afba95dfb33860f6ecc942c53d4f2047482b40851', 'text', 'user', true, '19f4543c-6ecf-ee08-4404-bfab65976557');
INSERT INTO public.sketches VALUES ('2026-03-02 19:00:00+09', '2026-03-02 20:00:00+09', NULL, 11, 11, 11, true, '\x43564d4201000000200000000b00000029230000000000000000000000000080a94268fc6b15ae015dfe6057dabb0a039a8a50c8643ef505a2b0c38d31408f220928d1f459415231ec85fef4ae08c349129453c6ab67b466ac0fefb18513956c91490e26d2a7246fe4f11d0fceba7e70e4243a4429f6dc79be9711bc', 'text', 'user', true, '3973e022-e932-20f9-212c-18d0d0c543ae');
INSERT INTO public.sketches VALUES ('2026-03-02 19:00:00+09', '2026-03-02 20:00:00+09', '/é', 7, 7, 7, true, '\x43564d42010000002000000007000000292300000000000000000000000000803aca08be1147231177d49ecbdb11aa230c7aa6d4e30b2f2ba99535c2eaa7404491490e26d2a7246fba086bcce5e0337364d671c1a0ab0979c2ccea29', 'text', 'user', true, 'db43a24e-67f6-f1a6-c40c-51e4deeec28f');
INSERT INTO public.sketches VALUES ('2026-03-02 20:00:00+09', '2026-03-02 21:00:00+09', '/home', 65, 51, 84, false, '\x43564d42010000002000000020000000292300000000000000c5b01811f7ee3e4b62631962ef47005df32f667ce46900aafdd777f74195025dfe6057dabb0a039a8a50c8643ef50555d3073b4c21c309b570b87469d4c30b1bc4c3af8cfb730d1a466af6cdca130e92ce223193f68c0e406545aaa537db0ec285631c32bd1b0fa9a4fac7413eb50f666d5204053e2e14dcdbcc06ee58f8173020f59d01701c204c2cd798e1954420a2b0c38d31408f22f8d4fdd803143824429e54a61272f12472c633917f5bb8270c7aa6d4e30b2f2b88cacc887600fc2cf1560af1eee6652df41dabff78a9b8300928d1f459415231f894b2a42c69e4348439a7fcbc105036744e04dd5fca3539f4630bf7e75abc399f78449d7bf69c3a9c7ac1549856723cf74f1641', 'text', 'user', true, '147efabe-2f66-7e91-2acc-df323058fe99');
INSERT INTO public.sketches VALUES ('2026-03-02 20:00:00+09', '2026-03-02 21:00:00+09', '=1+1', 6, 6, 6, true, '\x43564d4201000000200000000600000029230000000000000000000000000080a94268fc6b15ae0174b5d42842f7e701a2b0c38d31408f22429e54a61272f12464280f921604bb5f23717bc218249460358b5b8e', 'text', 'user', true, '19f4543c-6ecf-ee08-4404-bfab65976557');
INSERT INTO public.sketches VALUES ('2026-03-02 20:00:00+09', '2026-03-02 21:00:00+09', NULL, 12, 12, 12, true, '\x43564d4201000000200000000c0000002923000000000000000000000000008070749578e6affb0e4c2cd798e1954420a2b0c38d31408f22a99535c2eaa74044a474d34ed2fb7b4700fb7efd3801ec55db3d6687ed6ab95a91490e26d2a7246fbb0979d1f44f57725e67dd3bc3bb407685bf578d5688f178b5d1d3aa4d433b7af03a8dae', 'text', 'user', true, '3973e022-e932-20f9-212c-18d0d0c543ae');
INSERT INTO public.sketches VALUES ('2026-03-02 20:00:00+09', '2026-03-02 21:00:00+09', '/é', 12, 12, 12, true, '\x43564d4201000000200000000c0000002923000000000000000000000000008069f80b54a5ef0210dfe9423a839ec816ef4e567292479543e0de79e53600005400fb7efd3801ec55d081201cd7a9c55623717bc2182494603dd867b91e30ea6bbb0979d1f44f5772b2f1d7d62a10f676e4243a4429f6dc79e91e640794274c7b0c85106f', 'text', 'user', true, 'db43a24e-67f6-f1a6-c40c-51e4deeec28f');
ALTER TABLE ONLY public.hourly
    ADD CONSTRAINT hourly_pkey PRIMARY KEY (window_start, window_end, key_hash_v1);
ALTER TABLE ONLY public.measures
    ADD CONSTRAINT measures_pkey PRIMARY KEY (window_start, window_end, key_hash_v1);
ALTER TABLE ONLY public.overall
    ADD CONSTRAINT overall_pkey PRIMARY KEY (key_hash_v1);
ALTER TABLE ONLY public.sketches
    ADD CONSTRAINT sketches_pkey PRIMARY KEY (window_start, window_end, key_hash_v1);
